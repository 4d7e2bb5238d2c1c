"""Images crafted on the model that their step would leave, running statistics included."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from accum.attacks.alignment import differentiable_gradient
from accum.attacks.crafting import Budget
from accum.attacks.harm import server_descent
from accum.attacks.view import View
from accum.data.images import Batch
from accum.models.anatomy import batch_norms
from accum.models.gradients import derivative, flat, shaped, weights
from accum.models.modes import passive

FIRST_STEP, LAST_STEP = 0.4, 0.08  # of ε


class Goal(NamedTuple):
    images: Tensor
    cost: Callable[[Tensor], Tensor]
    """Of their logits."""
    ahead: float = 1.0
    """The multiple of the step after which the cost is taken, since momentum carries it on."""


def crafted(view: View, budget: Budget, batch: Batch, goal: Goal, steps: int) -> Iterator[Tensor]:
    """The images after each step down the goal's cost."""
    model, after = copy.deepcopy(view.model), copy.deepcopy(view.model).eval()
    now, images, pull = flat(weights(model)).detach(), batch.x, torch.zeros_like(batch.x)
    fed: dict[Any, Tensor] = {}
    for norm, twin in zip(batch_norms(model), batch_norms(after), strict=True):
        norm.register_forward_pre_hook(lambda _, given, twin=twin: fed.update({twin: given[0]}))
    for step in range(steps):
        images = images.detach().requires_grad_()
        with passive(model, train=True):
            update = flat(differentiable_gradient(model, Batch(images, batch.y), False))
            descent = goal.ahead * server_descent(view, update)
            with torch.no_grad():
                values = [*shaped(now - descent, weights(after)), *model.buffers()]
                for kept, value in zip([*weights(after), *after.buffers()], values, strict=True):
                    kept.copy_(value)
        parts = derivative(goal.cost(after(goal.images)), after)
        slopes = dict(zip(weights(after), parts, strict=True))
        change = -descent @ flat(parts) + sum(_by_statistics(n, x, slopes) for n, x in fed.items())
        slope = torch.autograd.grad(change, images)[0].nan_to_num()
        pull = pull / 2 + slope / (slope.abs().mean() + 1e-30)
        size = budget.epsilon * (FIRST_STEP + (LAST_STEP - FIRST_STEP) * step / steps)
        images = budget.project(images.detach() - size * (2 * pull).clamp(-1, 1), batch.x)
        yield images


def _by_statistics(norm: Any, fed: Tensor, slopes: dict[Tensor, Tensor]) -> Tensor | float:
    """The cost's change through this batch's share of the running statistics. A change of the mean
    acts as one of the shift does, and a change of the variance as one of the scale."""
    if norm.weight not in slopes or norm.bias not in slopes or norm.momentum is None:
        return 0.0
    axes, variance = [0, *range(2, fed.dim())], norm.running_var + norm.eps
    mean = fed.mean(axes)
    shift = slopes[norm.bias] * mean / variance.sqrt()
    scale = slopes[norm.weight] * (fed.square().mean(axes) - mean**2) / variance / 2
    return -norm.momentum * norm.weight.detach() @ (shift + scale)
