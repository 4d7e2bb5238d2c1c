"""Compares passes of a user's model: with each other, and on a fast path with plain PyTorch."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.devices import attempt, repeatable
from accum.models.gradients import client_updates
from accum.models.gradients.basic import FastPath, derivative, flat, gradient, shaped, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive, threads
from accum.models.scoring import logits
from accum.models.user.wrapper import UserModel
from accum.plugins import describe
from accum.randomness import CPU, apart

SINGLE_TOLERANCE, DOUBLE_TOLERANCE = 1e-4, 1e-6
CLIENTS = 3

Pairs = Iterator[tuple[Sequence[Tensor], Sequence[Tensor]]]
"""What the fast path gives, and what plain PyTorch gives."""

log = logging.getLogger("accum.models")


@torch.no_grad()
def perturb(model: nn.Module) -> None:
    """Add noise to the weights, since a fresh layer of zeros would hide all layers before it."""
    for weight in weights(model):
        noise = torch.rand_like(weight) - 0.5
        weight.add_(noise * torch.where(weight == 0, 0.1, 0.4 * weight))


def fit_statistics(model: nn.Module, batch: Batch) -> None:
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


def same(a: Tensor, b: Tensor, tolerance: float = 1e-5) -> bool:
    """Whether they are equal but for rounding, which threads and the alignment of memory can
    change. The tolerance is a share of the largest value."""
    if a.shape != b.shape or a.equal(b):
        return a.shape == b.shape
    a, b = a.detach().double(), b.detach().double()
    largest = float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, 0, tolerance * largest, equal_nan=True)


class FastPathCheck:
    """Which fast paths are right for one model. Each is tried once on each device, when it is
    first asked for, on a throwaway model of its own. So every process comes to the same answer
    whatever it did before."""

    def __init__(self, throwaway: Callable[[], UserModel], batch: Batch) -> None:
        self._throwaway, self._batch = throwaway, batch
        self._flaws: dict[tuple[FastPath, torch.device], str | None] = {}

    def passes(self, path: FastPath, device: torch.device) -> bool:
        """A path must also pass on the CPU, since the notices and the burn-in cache's key go by
        that. The CPU alone is not enough, because CUDA's autocast does nothing there."""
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
        gap = attempt(lambda: _largest_gap(compare(model, batch)))
        if isinstance(gap, Exception):
            return f"fails ({describe(gap).splitlines()[0][:120]})"
        if gap <= SINGLE_TOLERANCE:
            return None
        # A deep network magnifies rounding, which double precision tells from a real difference.
        precise = Batch(batch.x.double(), batch.y)
        agrees = attempt(lambda: _largest_gap(compare(model.double(), precise)) <= DOUBLE_TOLERANCE)
        rounding = agrees is True and not _is_autocast(model, precise)
        return None if rounding else f"differs from plain PyTorch by {100 * gap:.2g}%"


def _is_autocast(model: UserModel, batch: Batch) -> bool:
    """Autocast leaves double precision alone, so a comparison in that says nothing of it."""
    seen: list[bool] = []

    def note(*_: object) -> None:
        seen.append(torch.is_autocast_enabled(batch.x.device.type))

    with torch.nn.modules.module.register_module_forward_pre_hook(note), torch.no_grad():
        model(batch.x)
    return any(seen)


def _largest_gap(pairs: Pairs) -> float:
    """Each tensor counts by its own size, unless it is so small that it holds only rounding."""
    gaps = [0.0]
    for fast, plain in pairs:
        sizes = [float(tensor.detach().norm()) for tensor in plain]
        least = 1e-2 * math.hypot(*sizes) + 1e-300
        for a, b, size in zip(fast, plain, sizes, strict=True):
            gaps.append(float((a.detach() - b.detach()).norm()) / (size + least))
    return math.inf if any(map(math.isnan, gaps)) else max(gaps)


def _closed_forms(model: UserModel, batch: Batch) -> Pairs:
    direction = torch.randn_like(flat(weights(model)))

    def derivatives(train: bool, fast: bool, in_weights: bool) -> list[Sequence[Tensor]]:
        """The gradient, and the second derivatives in the images and in the weights."""
        model.fast_paths = lambda path, _: fast and path is FastPath.CLOSED_FORMS
        x = batch.x.detach().requires_grad_()
        with apart(device=batch.x.device), passive(model, train):
            first = differentiable_gradient(model, Batch(x, batch.y), in_weights)
        inputs = [x, *weights(model)] if in_weights else [x]
        second = torch.autograd.grad(flat(first) @ direction, inputs, materialize_grads=True)
        return [first, second[:1], second[1:]]

    for train in (False, True):
        plain = derivatives(train, fast=False, in_weights=True)
        for in_weights in (True, False):
            found = derivatives(train, fast=True, in_weights=in_weights)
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
