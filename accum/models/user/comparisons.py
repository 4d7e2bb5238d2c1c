"""Tries a throwaway model: against itself, on its fast paths, and on its higher derivatives.

A fast path is compared with plain PyTorch, and a missing derivative is traced to its operator.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from accum.data.dataset import Batch
from accum.models.devices import raise_if_fault, repeatable
from accum.models.gradients import client_updates
from accum.models.gradients.basic import FastPath, derivative, flat, gradient, shaped, weights
from accum.models.gradients.graphs import label, makers, raised_in, upstream
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.learner import Learner
from accum.models.modes import CPU, passive, threads
from accum.models.scoring import logits
from accum.models.user.wrapper import UserModel
from accum.plugins import describe
from accum.randomness import apart

SINGLE_TOLERANCE, DOUBLE_TOLERANCE = 1e-4, 1e-6
CLIENTS = 3

Pairs = Iterator[tuple[Sequence[Tensor], Sequence[Tensor]]]
"""What the fast path gives, and what plain PyTorch gives."""

log = logging.getLogger("accum.models")
DEAD_ENDS = ("Error", "NotImplemented")
STEP = 1e-9  # so short that no ReLU is likely to switch


@torch.no_grad()
def shake(model: nn.Module) -> None:
    """Fresh weights hide faults: a layer of zeros cuts off all that lies before it."""
    for weight in weights(model):
        noise = torch.rand_like(weight) - 0.5
        weight.add_(noise * torch.where(weight == 0, 0.1, 0.4 * weight))


def settle(model: nn.Module, batch: Batch) -> None:
    """Give BatchNorm the statistics of real inputs, in place of those that make it an identity."""
    norms = [m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]
    usual = [norm.momentum for norm in norms]
    for norm in norms:
        norm.momentum = 0.9
    model.train()(batch.x)
    for norm, momentum in zip(norms, usual, strict=True):
        norm.momentum = momentum


def answer(model: nn.Module, batch: Batch, train: bool) -> Tensor:
    """The logits and the gradient as one vector, always on the same random numbers."""
    with apart(device=batch.x.device), passive(model, train):
        outputs = model(batch.x)
        slopes = derivative(F.cross_entropy(outputs, batch.y), model)
    return flat([outputs.detach(), *slopes])


def same(a: Tensor, b: Tensor) -> bool:
    """Equal but for the last digits, which threads and the alignment of memory can change."""
    if a.shape != b.shape or a.equal(b):
        return a.shape == b.shape
    a, b = a.detach().double(), b.detach().double()
    return torch.allclose(a, b, 0, 1e-5 * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)


class Vetting:
    """Which fast paths are right for one model. Each is tried once on each device, when it is
    first asked for, on a throwaway model of its own. So every process comes to the same answer
    whatever it did before."""

    def __init__(self, throwaway: Callable[[], UserModel], batch: Batch) -> None:
        self._throwaway, self._batch = throwaway, batch
        self._flaws: dict[tuple[FastPath, torch.device], str | None] = {}

    def passes(self, path: FastPath, device: torch.device) -> bool:
        """The CPU always counts, since the notices and the burn-in cache's key go by it. It is
        not enough: CUDA's autocast, for one, does nothing there."""
        return not (self.flaw(path, CPU) or self.flaw(path, device))

    def flaw(self, path: FastPath, device: torch.device) -> str | None:
        if (path, device) not in self._flaws:
            with apart(device=device), threads(1), repeatable(device, tf32=False):
                flaw = self._flaws[path, device] = self._tried(path, device)
            if flaw and device != CPU:
                log.warning("On %s, %s %s. Plain PyTorch is used there.", device, path.value, flaw)
        return self._flaws[path, device]

    def _tried(self, path: FastPath, device: torch.device) -> str | None:
        model, compare = self._throwaway().to(device), COMPARISONS[path]
        batch = Batch(self._batch.x.to(device), self._batch.y.to(device))
        try:
            gap = _largest_gap(compare(model, batch))
        except Exception as error:
            raise_if_fault(error)
            return f"fails ({describe(error).splitlines()[0][:120]})"
        if gap <= SINGLE_TOLERANCE:
            return None
        # A deep network magnifies rounding, which double precision tells from a real difference.
        try:
            precise = _largest_gap(compare(model.double(), Batch(batch.x.double(), batch.y)))
        except Exception as error:
            raise_if_fault(error)
            precise = gap
        rounding = precise <= DOUBLE_TOLERANCE and not _is_autocast(model, batch)
        return None if rounding else f"differs from plain PyTorch by {100 * gap:.2g}%"


def _is_autocast(model: UserModel, batch: Batch) -> bool:
    """Autocast leaves double precision alone, so a comparison in that says nothing of it."""
    seen: list[bool] = []

    def note(*_: object) -> None:
        seen.append(torch.is_autocast_enabled(batch.x.device.type))

    with torch.nn.modules.module.register_module_forward_pre_hook(note), torch.no_grad():
        model(batch.x.double())
    return any(seen)


def _largest_gap(pairs: Pairs) -> float:
    """Each tensor counts by its own size, unless it is so small that it holds only rounding."""
    gaps = [0.0]
    for fast, plain in pairs:
        sizes = [float(tensor.detach().norm()) for tensor in plain]
        floor = 1e-2 * math.hypot(*sizes) + 1e-300
        for a, b, size in zip(fast, plain, sizes, strict=True):
            gaps.append(float((a.detach() - b.detach()).norm()) / (size + floor))
    return math.inf if any(map(math.isnan, gaps)) else max(gaps)


def _closed_forms(model: UserModel, batch: Batch) -> Pairs:
    parameters = weights(model)
    direction = [torch.randn_like(weight) for weight in parameters]

    def products(train: bool, fast: bool, in_weights: bool, in_images: bool) -> list[list[Tensor]]:
        model.fast_paths = lambda path, _: fast and path is FastPath.CLOSED_FORMS
        x = batch.x.detach().requires_grad_(in_images)
        with apart(device=batch.x.device), passive(model, train):
            first = differentiable_gradient(model, Batch(x, batch.y), in_weights)
        inputs = [x] if in_images else []
        inputs += parameters if in_weights else []
        second = list(
            torch.autograd.grad(flat(first) @ flat(direction), inputs, materialize_grads=True)
        )
        return [first, second[:1], second[1:]] if in_images else [first, second]

    for train in (False, True):
        try:
            plain, uses = products(train, False, True, True), [(True, True), (False, True)]
        except RuntimeError as error:  # no derivative in the images; the run may not need one
            raise_if_fault(error)
            plain, uses = products(train, False, True, False), [(True, False)]
        for use in uses:
            found = products(train, True, *use)
            yield from ((a, b) for a, b in zip(found, plain, strict=True) if a)


def _chunks(model: UserModel, batch: Batch) -> Pairs:
    """The last part of a large batch may be a single example."""
    parts = [batch.part(rows) for rows in (slice(2), slice(2, -1), slice(-1, None))]
    yield [torch.cat([logits(model, part.x) for part in parts])], [logits(model, batch.x)]
    with passive(model, train=False):
        shares = [flat(gradient(model, part)) * part.size / batch.size for part in parts]
        whole = gradient(model, batch)
    yield shaped(torch.stack(shares).sum(0), whole), whole


def _by_layer(model: UserModel, batch: Batch) -> Pairs:
    """In eval mode each row is its client's own gradient. In train mode only their mean is."""
    like = weights(model)
    for train in (False, True):
        with apart(device=batch.x.device), passive(model, train):
            rows = client_updates.synchronised(model, batch, CLIENTS)
        with apart(device=batch.x.device), passive(model, train):
            plain = client_updates.coupled(model, batch, CLIENTS)
        if train:
            rows, plain = rows.mean(0, keepdim=True), plain.mean(0, keepdim=True)
        yield from ((shaped(a, like), shaped(b, like)) for a, b in zip(rows, plain, strict=True))


COMPARISONS = {
    FastPath.CLOSED_FORMS: _closed_forms,
    FastPath.CHUNKS: _chunks,
    FastPath.BY_LAYER: _by_layer,
}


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
