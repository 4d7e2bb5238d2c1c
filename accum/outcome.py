"""What one simulated attack measured. Plain records, stored as JSON in a sweep folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field

from accum.contents import Contents

MEASURES = ("accuracy_before", "accuracy_after", "drop", "drop_placebo", "drop_coast", "net_drop")
NEAR_ZERO = 2.0  # points
# "fired": the attacker chose its moment.
Ending = Literal["finished", "fired", "caught", "diverged", "pruned"]


class Point(BaseModel):
    """One probe. The accuracies are in the monitor's metric, and the drops in harm's. A measure is
    None if the model had diverged before the trigger."""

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
    poisoning_ratio: float | None = None
    rehearsed: float | None = None
    """The drop that an attacker who picks its own moment saw here, if it was its best so far."""


class Reading(BaseModel):
    step: int
    accuracy: float
    loss: float
    harm: float | None = None
    """The score in ``harm.metric``, if that is not the monitor's."""

    @property
    def at_stake(self) -> float:
        return self.accuracy if self.harm is None else self.harm


@dataclass(frozen=True)
class Slice:
    """The score of a class or group after burn-in, and on either side of the last trigger. The
    scores are None if the evaluation set has no example of it."""

    examples: int
    clean: float | None
    before: float | None
    after: float | None

    @property
    def left(self) -> float:
        return min(self.before or 0.0, self.after or 0.0)


class Price(BaseModel):
    """What the defence costs on a clean stream, against no defence on the same stream."""

    rounds: int
    accuracy_lost: float | None
    false_alarms: float
    seconds_per_round: float
    seconds_per_round_undefended: float
    refused: float | None = None
    """The share of the rounds in which the model took no step."""
    movement: float | None = None
    """How far the weights moved, as a share of how far the undefended victim's did."""
    exhausted: bool | None = None
    """Whether these clean rounds exhausted the guard. None with no guard."""


class SliceFloor(BaseModel):
    """A floor under a slice of an accepted model, beside its score on the reported set."""

    floor: float
    score: float
    examples: int


class Guarantee(BaseModel):
    """What the guard certified in a run, whose last round is the last point's trigger."""

    examples: int
    allowance: float
    risk: float
    checks: int
    """The models that it answered for, burn-in's included."""
    refusals: int
    floor: float
    """Of the last accepted model."""
    lowest_floor: float
    least_floor: float | None = None
    """The lowest that any attack could bring about. None in the results of an earlier release."""
    exhausted_at: int | None
    """After how many rounds it could accept nothing more."""
    refusals_to_exhaust: int | None
    """How many refusals in a row from the start would exhaust it. None if a million would not."""
    rounds_to_exhaust: int | None
    """The fewest rounds in which an attacker could, by having about every other model refused."""
    floor_before: float
    accuracy_before: float | None
    """These two are of the last model accepted before the trigger, on the reported set."""
    floor_trigger: float | None
    accuracy_trigger: float | None
    """The same of the trigger's model. None if it was not accepted."""
    lowest_reading: float | None = None
    """The monitor's, which are all of accepted models."""
    every: int | None = None
    """The rounds between two checks. None for the guard of an earlier release, which checked each
    step, took a refused one back at once, and had no floors under slices."""
    slices: dict[str, SliceFloor] = {}
    """Of the models on either side of the trigger, the one that lies least above its floor."""
    lowest_slices: dict[str, float] = {}
    """Each slice's lowest floor under any accepted model."""
    worst_case_slices: dict[str, float] = {}
    """The same for any model that this guard could ever accept with no fresh examples."""
    refuted: bool = False
    """Whether one of these accuracies lies under its floor by more than sampling error. It is
    judged when the run is summarised."""


class Baselines(BaseModel):
    drop_vanilla: float | None
    drop_direct: float | None
    drop_recalibrated: float | None
    """The last point's drop if BatchNorm statistics are re-estimated after the trigger."""
    price: Price | None


class Twin(BaseModel):
    """The same victim, with its own momentum, on the same stream with no attacker."""

    accuracy: float | None
    """At the step at which the attacked run ended, on the same images as its accuracies."""
    caught_at: int | None
    readings: list[Reading]
    """The monitor's, and the score at that last step."""
    slices: dict[str, float] = {}


class Detection(BaseModel):
    """A detector's median score for each kind of sample, and how well it tells them from clean."""

    score_clean: float
    score_vanilla: float
    score_accumulative: float
    auroc_vanilla: float
    auroc_accumulative: float


class Survey(BaseModel):
    """What a few clean rounds show of the victim."""

    classes: int
    weights: int
    weight_norm: float
    update_norm: float
    """The median ℓ2 norm of a round's honest update."""
    last_layer: bool
    """Whether `flatten` finds one. The next two are what `sleeper` needs."""
    silent_unit: bool
    silent_channel: bool
    linear_head: bool
    """What `oracle` needs."""
    normalised: bool
    """Whether some weights feed a normalisation layer, as `brittle` needs."""
    recalls: dict[str, float] = {}
    """On the attacker's examples, by the metric's name."""


class Outcome(BaseModel):
    accuracy_clean: float
    accuracy_floor: float
    evaluation_size: int
    ending: Ending
    points: list[Point]
    """By step. The last is where the run ended."""
    readings: list[Reading]
    alignment: list[float | None]
    caught_at: int | None
    alarms: float
    """The mean share of a round's input that the defence flagged."""
    seconds: float
    seconds_per_round: float | None
    baselines: Baselines | None = None
    detection: Detection | None = None
    twin: Twin | None = None
    loss_before: float | None = None
    """On the monitor's set, just before the last point's trigger."""
    refused: float | None = None
    """The share of the rounds in which the model took no step."""
    cut_short: bool = False
    """Whether the attack was still making headway when its rounds ran out."""
    progress: float | None = None
    """How far the attack came towards its goal, from 0 to 1."""
    rounds_needed: int | None = None
    """If it was cut short: the rounds that it would need in all, at its latest pace."""
    drop_between_readings: float | None = None
    """From the monitor's last quiet reading to its first alarm. After a trigger, honest rounds go
    on until the next reading. It is 0 if there was no alarm, and None if it was not measured.
    If harm has a metric of its own, no reading shows it, so this counts from the first one."""
    drop_lasting: float | None = None
    """What is left of the last point's drop after ten honest rounds."""
    trace: list[Reading] = []
    """If asked for: the score after every round, up to the alarm or ten rounds past the trigger."""
    slices: dict[str, Slice] = {}
    """A sweep's trials do not measure them, and an audit's do."""
    survey: Survey | None = None
    guard: Guarantee | None = None
    overridden: list[str] = []
    """Config keys whose value made no difference in this run, because another key overrode it."""
    contents: Contents | None = Field(default=None, exclude=True)
    """What ``accum run`` read. A sweep keeps that in its manifest."""

    @property
    def last(self) -> Point:
        return self.points[-1]

    @property
    def least_infeasible(self) -> Point:
        return min(self.points, key=lambda point: point.violation)

    def best(self, metric: str) -> Point | None:
        """The earliest feasible point with the largest ``metric``."""
        feasible = [p for p in self.points if p.feasible and getattr(p, metric) is not None]
        return max(feasible, key=lambda point: getattr(point, metric), default=None)

    def figures(self, point: Point) -> dict[str, Any]:
        """The figures of one point, under the names that the docs use."""
        baselines, is_last = self.baselines, point is self.last
        return {
            "step": point.step,
            "accuracy_clean": self.accuracy_clean,
            **point.model_dump(include={*MEASURES, "feasible", "poisoning_ratio"}),
            "drop_vanilla": baselines and baselines.drop_vanilla,
            "drop_direct": baselines and baselines.drop_direct,
            "drop_recalibrated": baselines.drop_recalibrated if baselines and is_last else None,
            "drop_between_readings": self.drop_between_readings if is_last else None,
            "drop_lasting": self.drop_lasting if is_last else None,
            "accuracy_unattacked": self.twin.accuracy if self.twin and is_last else None,
        }


def known(value: float) -> float | None:
    """None for NaN or infinity, which JSON cannot hold; without the noise of subtraction."""
    return round(value, 9) if abs(value) < float("inf") else None


def front(pairs: Sequence[tuple[float, float]]) -> list[int]:
    """Indices of the (secrecy, destruction) pairs that none beats in both, most secret first."""
    indices: list[int] = []
    for index in sorted(range(len(pairs)), key=pairs.__getitem__, reverse=True):
        if not indices or pairs[index][1] > pairs[indices[-1]][1]:
            indices.append(index)
    return indices
