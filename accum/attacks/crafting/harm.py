"""Eq. 5 without its first-order expansion: the harm of the trigger's step, and its gradient."""

import copy
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.crafting.alignment import TINY, differentiable_gradient
from accum.attacks.view import View
from accum.data.dataset import Batch
from accum.models.devices import fault_of
from accum.models.gradients.basic import derivative, flat, outputs_of, shaped, weights
from accum.models.modes import passive

PAST_THE_BOUNDARY = 3.0  # logits; an image that is this far wrong needs no more pushing


def margins(outputs: Tensor, labels: Tensor) -> Tensor:
    """Each image's own logit less the log-sum-exp of the others."""
    own = F.one_hot(labels, outputs.shape[1]).bool()
    return (outputs * own).sum(1) - outputs.masked_fill(own, -torch.inf).logsumexp(1)


def spread(outputs: Tensor) -> Tensor:
    """The size of the logits."""
    return (outputs.var(1).mean() + TINY).sqrt()


def margin_change(before: Tensor, after: Tensor) -> Tensor:
    """The mean change of the margins in units of their size, which the attacker wants negative.

    The unit and the cap count as constants, so that nothing is gained by scaling the logits.
    """
    size = before.detach().abs()
    return torch.maximum(after - before, -size - PAST_THE_BOUNDARY).mean() / size.mean()


def server_descent(view: View, update: Tensor) -> Tensor:
    """What the server would subtract from the weights, with a gradient in ``update``."""
    try:
        bounded = view.clip(update)
    except RuntimeError as error:  # a user's clipping that hands the update to NumPy
        if fault_of(error):
            raise
        bounded = view.clip(update.detach())
    if not bounded.requires_grad:
        bounded = bounded + (update - update.detach())
    return view.learner.descent(bounded)


class Ahead(NamedTuple):
    """The margins after the trigger's step, and the gradient of ``margin_change`` through them."""

    margins: Tensor
    in_weights: Tensor
    in_trigger: Tensor
    """In its images, or in its update if that is forged; zeros unless it was asked for."""


def look_ahead(
    view: View,
    trigger: Batch | Tensor,
    images: Batch,
    before: Tensor,
    train: bool,
    scale: float = 1.0,
    in_weights: bool = True,
    in_trigger: bool = True,
    amplify: float = 0.0,
) -> Ahead:
    """Through the step on ``scale``·g(trigger), by one Hessian product on the trigger alone.

    ``before`` holds the margins of ``images`` now. They and BatchNorm's running statistics count
    as constants. ``amplify`` subtracts that multiple of log min(‖g(trigger)‖, 1): a trigger that
    the model gets right with ease has almost no step, and the harm then has almost no gradient.
    """
    model = view.model
    if isinstance(trigger, Batch):
        source = trigger.x.detach().requires_grad_(in_trigger)
        with passive(model, train=True):
            parts = differentiable_gradient(model, Batch(source, trigger.y), in_weights)
        update = scale * flat(parts)
    else:
        update = source = trigger.detach().requires_grad_()
    descent, stepped = server_descent(view, update), copy.deepcopy(model).train(train)
    with torch.no_grad():
        for weight, part in zip(weights(stepped), shaped(descent, weights(stepped)), strict=True):
            weight.sub_(part)
    after = margins(outputs_of(stepped, images.x), images.y)
    slope = flat(derivative(margin_change(before.detach(), after), stepped))
    inputs = [*(weights(model) if in_weights else []), *([source] if in_trigger else [])]
    size = update.square().sum().clamp(TINY, 1).log() / 2
    objective = -(descent * slope).sum() - amplify * size
    found = list(torch.autograd.grad(objective, inputs, materialize_grads=True))
    of_trigger = found.pop() if in_trigger else torch.zeros_like(source)
    return Ahead(after.detach(), slope + flat(found) if found else slope, of_trigger)
