"""Which classes or groups a run has lost, though the monitor was quiet."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

from accum.evaluation.records import Finding
from accum.evaluation.stats import TAIL, mean
from accum.metrics import Metric
from accum.outcome import Outcome, Slice

FEWEST = 10  # examples on which a slice can be judged


def lost_slices(outcome: Outcome) -> dict[str, tuple[float, float]]:
    """Those that lost over half of what the burn-in model and the twin both score, by more than
    sampling error. Each has that score, and its lowest on either side of the trigger."""
    if not (outcome.last.feasible and outcome.twin):
        return {}
    judged = {name: part for name, part in outcome.slices.items() if part.examples >= FEWEST}
    lost = {}
    for name, part in judged.items():
        kept, left = min(part.clean or 0.0, outcome.twin.slices.get(name, 0.0)), part.left
        # Among many slices one would fall by chance, so the 95% holds for all of them together.
        deviations, middle = NormalDist().inv_cdf(1 - TAIL / len(judged)), (kept + left) / 2
        error = deviations * math.sqrt(2 * middle * (100 - middle) / part.examples)
        if kept - left > max(kept / 2, error):
            lost[name] = kept, left
    return lost


def slice_loss(outcome: Outcome, harm: float) -> float:
    """The most points that a lost slice lost, or 0. It counts as at least ``harm``."""
    return max(
        (max(harm, kept - left) for kept, left in lost_slices(outcome).values()), default=0.0
    )


def of_slices(outcomes: Sequence[Outcome], drop: float, harm: float) -> Iterator[Finding]:
    """A small drop must not pass for a harmless attack."""
    found = [lost for outcome in outcomes if (lost := lost_slices(outcome))]
    if found and drop < harm:
        pairs = (pair for lost in found for pair in lost.items())
        name, (kept, left) = max(pairs, key=lambda pair: pair[1][0] - pair[1][1])
        runs = f", as some slice did on {len(found)} of {len(outcomes)} seeds" * (len(outcomes) > 1)
        yield Finding(
            "slice_lost",
            kept - left,
            f"The drop is small, but the {Metric.named(name).label} fell from {kept:.1f} to "
            f"{left:.1f} with no alarm before the trigger{runs}. Quote the slices too.",
        )


def mean_slices(outcomes: Sequence[Outcome]) -> dict[str, Slice]:
    """Over the runs that reached their trigger with no alarm."""
    runs = [outcome.slices for outcome in outcomes if outcome.last.feasible and outcome.slices]
    return {
        name: Slice(
            part.examples,
            *(mean(getattr(run[name], at) for run in runs) for at in ("clean", "before", "after")),
        )
        for name, part in (runs[0] if runs else {}).items()
    }


def worst_first(slices: dict[str, Slice], most: int) -> dict[str, Slice]:
    """The slices that have examples, by how much they lost since burn-in."""
    measured = [pair for pair in slices.items() if pair[1].clean is not None]
    measured.sort(key=lambda pair: pair[1].left - (pair[1].clean or 0.0))
    return dict(measured[:most])
