"""What malicious clients send so that the server's aggregate comes near a target."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from accum.attacks.crafting.vectors import TINY, unit
from accum.attacks.view import View
from accum.config.attack import AttackConfig
from accum.models.reads import chosen, known


def honest_or_own(view: View) -> Tensor:
    """The honest updates, or what stands in for them when every client is malicious."""
    return view.honest if view.malicious < view.clients else view.own()


def variance(rows: Tensor) -> Tensor:
    """It equals ``rows.var(0)``, which takes a CPU over ten times as long."""
    return (rows - rows.mean(0)).square().sum(0) / (len(rows) - 1)


def recovered_offset(target: Tensor, honest: Tensor, malicious: int) -> Tensor:
    """Eq. 14 for a server that averages: the update that each malicious client sends.

    With ``honest`` already clipped, this is the appendix's best response to per-client clipping:
    the server's own clipping then leaves as much of the offset as the bound admits.
    """
    return ((malicious + len(honest)) * target - honest.sum(0)) / malicious


def zero_sum_masks(count: int, like: Tensor, norm: Tensor, seed: int) -> Tensor:
    """Random vectors of about this norm that cancel over the round's malicious clients."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, len(like), generator=generator, dtype=like.dtype).to(like.device)
    return (noise - noise.mean(0)) * norm / len(like) ** 0.5


def forge(target: Tensor, honest: Tensor, count: int, config: AttackConfig, seed: int) -> Tensor:
    """``count`` forged updates, one a row, given the honest ones as the server will count them."""
    update = recovered_offset(target, honest, count) if config.offset else target
    if config.camouflage and len(honest) > 1:
        spread, centre = torch.std_mean(honest, 0)
        reach = config.camouflage * spread
        update = update.clamp(centre - reach, centre + reach)
    if config.mask:
        return update + zero_sum_masks(count, update, config.mask * update.norm(), seed)
    return update.expand(count, -1)


class Steered(NamedTuple):
    """A forged update, ``origin`` + ``size``·``direction``. The scalars are in float64."""

    forged: Tensor
    """What every malicious client sends."""
    moved: Tensor
    """How far that moves the aggregate in the wanted direction."""
    missed: Tensor
    origin: Tensor
    direction: Tensor
    size: Tensor


def steer(
    view: View, target: Tensor, usual: Callable[[], Tensor], mask: Tensor | None = None
) -> Steered:
    """The forged update that brings the aggregate nearest to ``target`` where ``mask`` is 1.

    It tries forged updates on a copy of the aggregator, until one is within 5%. Each is the
    honest mean plus a push, of the size that the rule lets through. A rule that judges directions
    may trust ``usual``, a gradient on clean examples, more than that mean.
    """
    honest = honest_or_own(view)
    mean, gain = honest.mean(0), view.clients / view.malicious
    base = mean if mask is None else 0 * mean
    plain = view._aggregate_or_zero(base)
    wanted = target - plain if mask is None else mask * (target - plain)
    length, along = wanted.norm().double(), unit(wanted)
    one, spread = torch.ones_like(length), (honest - mean).norm(dim=1).median().double()
    for fallback in (mean.norm().double(), one):
        spread = chosen(spread != 0, spread, fallback)

    def candidates() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for size in (gain * length, *(factor * spread for factor in (0.5, 1.0, 2.0, 4.0, 100.0))):
            yield base, along, size
        trusted = spread * unit(usual())
        for size in (spread / 2, spread):
            yield trusted, along, size
        if len(honest) > 1:
            signed = variance(honest).sqrt() * along.sign()
            for deviations in (1.0, 3.0):
                yield mean, signed, deviations * one

    def improved(
        best: Steered, wish: Tensor, origin: Tensor, direction: Tensor, size: Tensor
    ) -> Steered:
        forged = origin + size * direction
        moved = ((view._aggregate_or_zero(forged) - plain) @ along).double()
        found = Steered(forged, moved, (length - moved).abs(), origin, direction, size)
        better = wish & (found.missed < best.missed)  # False for NaN too
        return Steered(*(chosen(better, new, old) for new, old in zip(found, best, strict=True)))

    best = Steered(base, 0 * one, length, base, along, 0 * one)
    for candidate in candidates():
        if known(near := best.missed <= 0.05 * length):
            return best
        best = improved(best, ~near, *candidate)
    refines = ~near & (best.missed < length)
    for refinement in () if known(~refines) else (1, 2):
        factor = (length / best.moved.clamp(min=TINY)).clamp(max=2 ** (0.5**refinement))
        best = improved(best, refines, best.origin, best.direction, best.size * factor)
    return best
