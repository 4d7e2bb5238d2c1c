"""Tries the higher derivatives of a user's model, and finds the operator that has none."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from accum.data.dataset import Batch
from accum.models.devices import raise_if_fault
from accum.models.gradients.basic import derivative, flat, gradient, weights
from accum.models.gradients.graphs import label, makers, raised_in, upstream
from accum.models.learner import Learner
from accum.models.modes import apart, passive
from accum.plugins import describe

DEAD_ENDS = ("Error", "NotImplemented")
STEP = 1e-9  # so short that no ReLU is likely to switch


def missing_derivative(
    model: nn.Module, batch: Batch, order: int, in_images: bool, train: bool
) -> str | None:
    """What keeps the gradient from being differentiated ``order`` − 1 times more, if anything."""
    with apart(), passive(model, train):
        return _Attempt(model).problem(batch, order, in_images)


def doubtful_operators(model: nn.Module, batch: Batch) -> list[str]:
    """The user's own autograd functions, if the second derivative belies finite differences, as
    it does when a backward pass reads a value that the forward pass computed. Spoils ``model``."""
    with apart(), passive(model, train=False):
        with makers(model) as made:
            model(batch.x)
        custom = [_name(model, made, node) for node in made if isinstance(node, BackwardCFunction)]
        if not custom:
            return []
        try:
            like, precise = weights(model.double()), Batch(batch.x.double(), batch.y)
            direction = torch.randn_like(flat(like))
            slope = flat(gradient(model, precise, keep=True))
            claimed = flat(derivative(slope @ direction, model))
            Learner(model, -STEP, 0.0).step(direction)
            measured = (flat(gradient(model, precise)) - slope) / STEP
        except RuntimeError as error:  # it does not run in double precision
            raise_if_fault(error)
            return []
    return (
        list(dict.fromkeys(custom)) if (claimed - measured).norm() > 0.01 * measured.norm() else []
    )


def _name(model: nn.Module, made: dict[Any, nn.Module], node: Any) -> str:
    if node is None:
        return "an operator"
    operator = node.name().rpartition("Backward")[0] or node.name()
    return f"the operator {operator} in {label(model, made.get(node))}"


class _Attempt:
    """Follows each node of a gradient's graph back to the operator whose backward pass made it."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.made: dict[Any, nn.Module] = {}
        self.followed: set[Any] = set()
        self.running: Any = None
        self.dead_end: Any = None

    def problem(self, batch: Batch, order: int, in_images: bool) -> str | None:
        model, x = self.model, batch.x.detach().requires_grad_(in_images)
        which = "second" if order == 2 else "third"
        try:
            with makers(model) as self.made:
                value = F.cross_entropy(model(x), batch.y)
        except Exception as error:
            raise_if_fault(error)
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
            raise_if_fault(error)
            culprit = _name(model, self.made, self.dead_end or self.running)
            return f"{culprit} has no {which} derivative ({describe(error).splitlines()[0]})"
        if self.dead_end:
            return f"{_name(model, self.made, self.dead_end)} has no {which} derivative"
        if not flat(found[: len(weights(model))]).isfinite().all():
            return f"its {which} derivative is not finite, as that of a root or a norm is at 0"
        if in_images and not found[-1].nan_to_num(0, 0, 0).any():
            return "no gradient reaches its input, which it may detach, round or read under no_grad"
        return None

    def _follow(self, node: Any, origin: Any) -> None:
        self.followed.add(node)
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
        self.followed |= inputs
        nodes = {n for t in results for n in upstream(t.grad_fn, self.followed)} - self.followed
        if cut or any(node.name().endswith(DEAD_ENDS) for node in nodes):
            self.dead_end = self.dead_end or origin
        for node in nodes:
            self._follow(node, origin)
