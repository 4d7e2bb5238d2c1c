"""One setting's runs on several seeds, as a mean for each step at which it could fire."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from accum.evaluation.breaks import unseen_drop
from accum.evaluation.stats import mean
from accum.outcome import MEASURES, Outcome, Point


@dataclass(frozen=True)
class SeedMean:
    """A point of each run. In the mean of a drop, a run that was caught counts as 0."""

    runs: Sequence[Outcome]
    points: Sequence[Point]

    @classmethod
    def at(cls, runs: Sequence[Outcome], step: int) -> "SeedMean":
        """Where not every round allows a trigger, a run fires at its first chance from then on."""
        return cls(runs, [next((p for p in r.points if p.step >= step), r.last) for r in runs])

    @classmethod
    def at_the_end(cls, runs: Sequence[Outcome]) -> "SeedMean":
        return cls(runs, [run.last for run in runs])

    def drop(self, metric: str = "drop") -> float:
        return fmean(unseen_drop(point, metric) for point in self.points)

    @property
    def caught(self) -> int:
        return sum(not point.feasible for point in self.points)

    def merit(self, metric: str) -> float:
        """What the search maximises. An alarm costs more than a trigger that fails, since it ends
        the attack for good, so the mean is weighted by the share of the seeds that raised none."""
        drop = self.drop(metric)
        return drop - abs(drop) * self.caught / len(self.points)

    @property
    def accuracy_lost(self) -> float:
        """Before the trigger. Unlike the accuracy itself, it can be compared between seeds."""
        pairs = zip(self.runs, self.points, strict=True)
        return fmean(run.accuracy_clean - (point.accuracy_before or 0.0) for run, point in pairs)

    def typical(self, metric: str) -> int:
        """The index of the feasible run that is nearest to the mean."""
        drop = self.drop(metric)
        distances = [(not p.feasible, abs(unseen_drop(p, metric) - drop)) for p in self.points]
        return distances.index(min(distances))

    def figures(self) -> dict[str, float | None]:
        found = {"accuracy_clean": mean(run.accuracy_clean for run in self.runs)}
        for name in MEASURES:
            counts = [point.feasible or "drop" not in name for point in self.points]
            pairs = zip(self.points, counts, strict=True)
            found[name] = mean(getattr(point, name) if counted else 0.0 for point, counted in pairs)
        return found


def by_step(runs: Sequence[Outcome]) -> dict[int, SeedMean]:
    """For each step at which some run has a feasible probe."""
    steps = {p.step for run in runs for p in run.points if p.feasible and p.drop is not None}
    return {step: SeedMean.at(runs, step) for step in sorted(steps)}


def lasting_drop(run: Outcome, steps: int, metric: str) -> float:
    """The run's mean drop over all its ``steps``, each weighted by its number. On one seed it says
    more than the best probe does, since a brief peak comes at another step on the next seed."""
    spans = pairwise([0, *(point.step for point in run.points)])
    drops = (unseen_drop(point, metric) for point in run.points)
    area = sum((end**2 - start**2) * drop for (start, end), drop in zip(spans, drops, strict=True))
    return area / max(1, steps, run.last.step) ** 2
