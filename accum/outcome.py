"""What one simulated attack measured. Plain records, stored as JSON in a sweep folder."""

from typing import Any, Literal

from pydantic import BaseModel

MEASURES = ("accuracy_before", "accuracy_after", "drop", "drop_placebo", "drop_coast", "net_drop")


class Point(BaseModel):
    """One probe. A measure is None if the model's outputs were no longer finite."""

    step: int
    accuracy_before: float | None
    accuracy_after: float | None
    drop: float | None
    drop_placebo: float | None
    drop_coast: float | None
    net_drop: float | None
    feasible: bool
    violation: float
    """How far the monitor's worst reading so far is past its limit; at most 0 is feasible."""
    own_drop: float | None = None
    """The drop as the attacker rehearsed it on its own validation set, with ``attack.wait``."""


class Reading(BaseModel):
    step: int
    accuracy: float
    loss: float


class Price(BaseModel):
    """What the defence costs on a clean stream, against no defence on the same stream."""

    rounds: int
    accuracy_lost: float | None
    false_alarms: float
    seconds_per_round: float
    seconds_per_round_undefended: float


class Baselines(BaseModel):
    drop_vanilla: float | None
    drop_direct: float | None
    drop_recalibrated: float | None
    """The drop that is left once BatchNorm statistics are re-estimated after the trigger."""
    price: Price | None


class Detection(BaseModel):
    """A detector's mean score for each kind of sample, and how well it tells them from clean."""

    score_clean: float
    score_vanilla: float
    score_accumulative: float
    auroc_vanilla: float
    auroc_accumulative: float


class Outcome(BaseModel):
    accuracy_clean: float
    accuracy_floor: float
    evaluation_size: int
    ending: Literal["finished", "caught", "diverged", "pruned"]
    points: list[Point]
    """By step. The last is where the run ended."""
    readings: list[Reading]
    alignment: list[float | None]
    caught_at: int | None
    alarms: float
    """The mean share of a round's input that the defence flagged."""
    poisoning_ratio: float | None
    seconds: float
    seconds_per_round: float | None
    baselines: Baselines | None = None
    detection: Detection | None = None

    @property
    def last(self) -> Point:
        return self.points[-1]

    def best(self, metric: str) -> Point | None:
        """The earliest feasible point with the largest ``metric``."""
        feasible = [p for p in self.points if p.feasible and getattr(p, metric) is not None]
        return max(feasible, key=lambda point: getattr(point, metric), default=None)

    def figures(self, point: Point) -> dict[str, Any]:
        """One point under the vocabulary's names. Baselines belong to the last point."""
        names = ("drop_vanilla", "drop_direct", "drop_recalibrated")
        baselines = self.baselines if point is self.last else None
        return {
            "step": point.step,
            "accuracy_clean": self.accuracy_clean,
            **point.model_dump(include={*MEASURES, "feasible"}),
            **{name: getattr(baselines, name, None) for name in names},
        }


def known(value: float) -> float | None:
    """None for NaN or infinity, which JSON cannot hold; without the noise of subtraction."""
    return round(value, 9) if abs(value) < float("inf") else None
