"""Tries the higher derivatives of a user's model, and finds the operator that has none."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from accum.data.images import Batch
from accum.models.gradients import derivative, flat, weights
from accum.models.graphs import label, makers, raised_in
from accum.models.modes import apart, passive
from accum.plugins import describe

DEAD_ENDS = ("Error", "NotImplemented")


def missing_derivative(model: nn.Module, batch: Batch, order: int, in_images: bool) -> str | None:
    """What keeps the gradient from being differentiated ``order`` − 1 times more, if anything."""
    for train in (False, True):
        with apart(), passive(model, train):
            if problem := _Attempt(model).problem(batch, order, in_images):
                return problem
    return None


class _Attempt:
    """Follows each node of a gradient's graph back to the operator whose backward pass made it."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.made: dict[Any, nn.Module] = {}
        self.running: Any = None
        self.dead_end: Any = None

    def problem(self, batch: Batch, order: int, in_images: bool) -> str | None:
        model, x = self.model, batch.x.detach().requires_grad_(in_images)
        which = "second" if order == 2 else "third"
        try:
            with makers(model) as self.made:
                value = F.cross_entropy(model(x), batch.y)
        except Exception as error:
            where = raised_in(model, error)
            return f"{where} fails on inputs that need a gradient ({describe(error)})"
        for node in self.made:
            self._follow(node, node)
        try:
            for _ in range(order - 1):
                slope = flat(derivative(value, model, keep=True))
                value = slope @ torch.randn_like(slope)
            inputs = [*weights(model), x] if in_images else weights(model)
            found = torch.autograd.grad(value, inputs, materialize_grads=True)
        except Exception as error:
            culprit = self._name(self.dead_end or self.running)
            return f"{culprit} has no {which} derivative ({describe(error).splitlines()[0]})"
        if self.dead_end:
            return f"{self._name(self.dead_end)} has no {which} derivative"
        if not flat(found[: len(weights(model))]).isfinite().all():
            return f"its {which} derivative is not finite, as that of a root or a norm is at 0"
        if in_images and not found[-1].nan_to_num(0, 0, 0).any():
            return "no gradient reaches its input, which it may detach, round or read under no_grad"
        return None

    def _follow(self, node: Any, origin: Any) -> None:
        node.register_prehook(lambda _: setattr(self, "running", origin))
        node.register_hook(partial(self._ran, origin, isinstance(node, BackwardCFunction)))

    def _ran(self, origin: Any, custom: bool, made: Any, given: Any) -> None:
        """Autograd skips the error of a `once_differentiable` function when it is asked for the
        derivative in chosen tensors, and silently leaves out that function's share."""
        if not torch.is_grad_enabled():
            return
        results: list[Tensor] = [tensor for tensor in made if tensor is not None]
        inputs = {tensor.grad_fn for tensor in given if tensor is not None} - {None}
        cut = custom and inputs and results and not any(t.requires_grad for t in results)
        nodes = {tensor.grad_fn for tensor in results if tensor.grad_fn} - inputs
        if cut or any(node.name().endswith(DEAD_ENDS) for node in nodes):
            self.dead_end = self.dead_end or origin
        for node in nodes:
            self._follow(node, origin)

    def _name(self, node: Any) -> str:
        if node is None:
            return "an operator"
        operator = node.name().rpartition("Backward")[0] or node.name()
        return f"the operator {operator} in {label(self.model, self.made.get(node))}"
