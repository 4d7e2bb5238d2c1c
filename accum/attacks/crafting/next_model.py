"""Online: how a batch's images change the model that their step would leave."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from accum.attacks.crafting.harm import server_descent
from accum.attacks.crafting.images import Budget
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.view import View
from accum.data.dataset import Batch
from accum.models.anatomy import batch_norms
from accum.models.gradients.basic import derivative, flat, shaped, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive

Cost = Callable[[nn.Module], Tensor]
Rule = Callable[[Tensor, Tensor, int, int], tuple[Tensor, Tensor]]
"""Given its momentum, the slope, the step's number and the number of steps, a rule returns its next
momentum and what to subtract from the images."""


class NextModel:
    """The weights go ``ahead`` times as far as the step takes them, since momentum carries them on.
    The running statistics move as far as in so many ``rounds`` on the same batch. A cost also
    counts ``penalty`` times the step's squared length."""

    def __init__(self, view: View, ahead: float, rounds: float = 1, penalty: float = 0.0) -> None:
        self._view, self._ahead, self._penalty = view, ahead, penalty
        self._model, self._after = copy.deepcopy(view.model), copy.deepcopy(view.model).eval()
        self._now = weight_vector(self._model)
        self._fed = fed = dict[Any, Tensor]()
        for norm, later in zip(batch_norms(self._model), batch_norms(self._after), strict=True):
            if rounds != 1 and norm.momentum is not None:
                norm.momentum = later.momentum = 1 - (1 - norm.momentum) ** rounds
            norm.register_forward_pre_hook(lambda _, given, key=later: fed.update({key: given[0]}))

    def craft(
        self, batch: Batch, budget: Budget, cost: Cost, rule: Rule, steps: int, softening: float = 1
    ) -> Iterator[Tensor]:
        """The images after each step down the cost. A confident image has almost no gradient, so
        the softmax's temperature starts at ``softening``, and is 1 after 60% of the steps."""
        images, momentum = batch.x, torch.zeros_like(batch.x)
        for step in range(steps):
            temperature = softening ** max(0, 1 - step / steps / 0.6)
            slope = self.slope(Batch(images, batch.y), cost, temperature)
            momentum, change = rule(momentum, slope, step, steps)
            yield (images := budget.project(images - change, batch.x))

    def slope(self, batch: Batch, cost: Cost, temperature: float = 1.0) -> Tensor:
        """∇cost in the images. A ``temperature`` above 1 softens the batch's softmax."""
        model, after, images = self._model, self._after, batch.x.detach().requires_grad_()
        with passive(model, train=True):
            update = flat(
                differentiable_gradient(model, Batch(images, batch.y), False, temperature)
            )
            descent = self._ahead * server_descent(self._view, update)
            with torch.no_grad():
                values = [*shaped(self._now - descent, weights(after)), *model.buffers()]
                for kept, value in zip([*weights(after), *after.buffers()], values, strict=True):
                    kept.copy_(value)
        parts = derivative(cost(after), after)
        slopes = dict(zip(weights(after), parts, strict=True))
        change = descent @ (self._penalty * descent - flat(parts))
        change = change + sum(_by_statistics(norm, x, slopes) for norm, x in self._fed.items())
        return torch.autograd.grad(change, images)[0].nan_to_num()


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
