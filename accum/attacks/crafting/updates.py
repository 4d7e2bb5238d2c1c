"""What malicious clients send so that the server's aggregate comes near a target."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from accum.attacks.crafting.alignment import TINY, unit
from accum.attacks.view import View
from accum.config.attack import AttackConfig

# MERGED What each malicious client sends so that the server's mean becomes the attacker's target.


def honest_or_own(view: View) -> Tensor:
    """The honest updates, or what stands in for them when every client is malicious."""
    return view.honest if view.malicious < view.clients else view.own()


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


# MERGED Getting an update through any aggregator, by trying forged updates on a copy of it.

LENGTHS = (0.5, 1.0, 2.0, 4.0, 100.0)  # times the honest updates' distance from their mean
DEVIATIONS = (1.0, 3.0)
REFINEMENTS = 2
NEAR = 0.05  # of the wanted change

Path = Callable[[float], Tensor]


class Steered(NamedTuple):
    forged: Tensor
    """What every malicious client sends."""
    moved: float
    """How far that moves the aggregate in the wanted direction."""
    missed: float
    size: float


def steer(
    view: View, target: Tensor, usual: Callable[[], Tensor], mask: Tensor | None = None
) -> Steered:
    """The forged update that brings the aggregate nearest to ``target`` where ``mask`` is 1.

    It is the honest mean plus a push, of the size that the rule lets through. A rule that judges
    directions may trust ``usual``, a gradient on clean examples, more than that mean.
    """
    honest = honest_or_own(view)
    mean, gain = honest.mean(0), view.clients / view.malicious
    base = mean if mask is None else 0 * mean
    plain = aggregate_or_zero(view, base)
    wanted = target - plain if mask is None else mask * (target - plain)
    length, along = float(wanted.norm()), unit(wanted)
    spread = float((honest - mean).norm(dim=1).median()) or float(mean.norm()) or 1.0

    def tried(path: Path, size: float) -> Steered:
        moved = float((aggregate_or_zero(view, forged := path(size)) - plain) @ along)
        return Steered(forged, moved, abs(length - moved) if moved == moved else length, size)

    def paths() -> Iterator[tuple[Path, list[float]]]:
        sizes = [gain * length, *(share * spread for share in LENGTHS)]
        yield lambda size: base + size * along, sizes
        trusted = spread * unit(usual())
        yield lambda size: trusted + size * along, [spread / 2, spread]
        if len(honest) > 1:
            signed = honest.std(0) * along.sign()
            yield lambda size: mean + size * signed, list(DEVIATIONS)

    best, best_path = Steered(base, 0.0, length, 0.0), None
    for path, sizes in paths():
        for size in sizes:
            if best.missed <= NEAR * length:
                return best
            if (found := tried(path, size)).missed < best.missed:
                best, best_path = found, path
    for refinement in range(1, REFINEMENTS + 1 if best_path else 0):
        assert best_path
        factor = min(length / max(best.moved, TINY), 2 ** (0.5**refinement))
        best = min(best, tried(best_path, best.size * factor), key=lambda found: found.missed)
    return best


def aggregate_or_zero(view: View, forged: Tensor) -> Tensor:
    found = view.aggregate(forged)
    return torch.zeros_like(forged) if found is None else found
