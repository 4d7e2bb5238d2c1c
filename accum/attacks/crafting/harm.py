"""Eq. 5 without its first-order expansion: the harm of the trigger's step, and its gradient."""

import copy
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.base import Attack
from accum.attacks.crafting.alignment import flat_gradient
from accum.attacks.crafting.vectors import TINY, slope_of, weight_vector
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.devices import fault_of
from accum.models.gradients.basic import flat, set_weights, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive
from accum.models.scoring import logits

PAST_THE_BOUNDARY = 3.0  # logits; an image that is this far wrong needs no more pushing


def margins(outputs: Tensor, labels: Tensor) -> Tensor:
    """Each image's own logit less the log-sum-exp of the others."""
    own = F.one_hot(labels, outputs.shape[1]).bool()
    return (outputs * own).sum(1) - outputs.masked_fill(own, -torch.inf).logsumexp(1)


def spread(outputs: Tensor) -> Tensor:
    """The size of the logits."""
    return (outputs.var(1).mean() + TINY).sqrt()


def margin_change(before: Tensor, after: Tensor, images: Batch) -> Tensor:
    """The mean change of the margins in units of their size, which the attacker wants negative.

    The unit and the cap count as constants, so that nothing is gained by scaling the logits.
    """
    size, weight = before.detach().abs(), images.marks.get("weight", 1)
    change = torch.maximum(after - before, -size - PAST_THE_BOUNDARY)
    return (weight * change).mean() / (weight * size).mean()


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
    """The gradient in its images, or in its update if that is forged. Zeros unless asked for."""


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
    """Differentiates through the step on ``scale``·g(trigger), with one Hessian product.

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
    descent = server_descent(view, update)
    stepped = set_weights(copy.deepcopy(model).train(train), weight_vector(model) - descent)
    after = margins(stepped(images.x), images.y)
    slope = slope_of(margin_change(before.detach(), after, images), stepped)
    inputs = [*(weights(model) if in_weights else []), *([source] if in_trigger else [])]
    size = update.square().sum().clamp(TINY, 1).log() / 2
    objective = -(descent * slope).sum() - amplify * size
    found = list(torch.autograd.grad(objective, inputs, materialize_grads=True))
    of_trigger = found.pop() if in_trigger else torch.zeros_like(source)
    return Ahead(after.detach(), slope + flat(found) if found else slope, of_trigger)


def harm_slope(attack: Attack, view: View, trigger: Batch | Tensor, step: int) -> Tensor:
    """The gradient, in the trigger, of the margins that its step would leave."""
    images = attack.harm_batch(step, fresh=True)
    before = margins(logits(view.model, images.x), images.y)
    found = look_ahead(view, trigger, images, before, train=False, in_weights=False)
    return found.in_trigger.nan_to_num()


def harmful_images(attack: Attack, view: View, steps: int) -> Tensor:
    """Takes signed steps on the round's images, down the margins that their step would leave."""
    config, images = attack.config, view.batch.x
    for step in range(steps):
        size = config.epsilon * (1 / 4 if step < steps / 3 else 1 / 8)
        slope = harm_slope(attack, view, view.batch._replace(x=images), step)
        images = attack.budget.project(images - size * slope.sign(), view.batch.x)
    return images


def federated_trigger(attack: Attack, view: View, train: bool = True) -> Sent:
    """The ``clean`` trigger is an honest step on the trigger's images, which must be forged if the
    clients train on others. The ``poisoned`` one is that step reversed (Eq. 13)."""
    config, batch = attack.config, attack.trigger_batch
    if config.trigger == "poisoned":
        return attack.aim(view, -config.scale * flat_gradient(view.model, batch, train))
    if view.batch.x.equal(batch.x):
        return None
    return attack.aim(view, flat_gradient(view.model, batch))
