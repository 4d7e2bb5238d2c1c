"""``summary.json`` and the result of ``accum run`` as records, from which all else is drawn.

A field that is added needs a default, since stored summaries are read back.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, PlainSerializer, SerializerFunctionWrapHandler, model_serializer

from accum.contents import Contents
from accum.outcome import NEAR_ZERO, Detection, Ending, Guarantee, Price, Slice
from accum.store.records import FORMAT_VERSION

# The examples stay in the manifest, and the warnings join the summary's own.
BriefContents = Annotated[
    Contents,
    PlainSerializer(lambda read: read.model_dump(mode="json", exclude={"examples", "warnings"})),
]


@dataclass(frozen=True)
class Finding:
    """A warning: a reason not to take a result at face value."""

    code: str
    value: int | float
    message: str
    overrates: Literal["attack", "defence", "either"] = "defence"
    """Which side may look better than it is."""


class Figures(BaseModel):
    """What ``Outcome.figures`` gives of one point, or its means over seeds."""

    step: int | float
    accuracy_clean: float
    accuracy_before: float | None
    accuracy_after: float | None
    drop: float | None
    drop_placebo: float | None
    drop_coast: float | None
    net_drop: float | None
    poisoning_ratio: float | None
    drop_vanilla: float | None
    drop_direct: float | None
    drop_recalibrated: float | None
    drop_between_readings: float | None = None
    drop_lasting: float | None = None
    accuracy_unattacked: float | None


class Best(Figures):
    """The winner in the search. Its accuracies and the drops of a probe are means over ``seeds``,
    and its other figures are of the seed that ``best.yaml`` replays."""

    drop: float
    feasible: bool
    trial: int
    case: str | None = None
    params: dict[str, Any]
    seeds: int = 1
    caught: int = 0
    drop_replayed: float | None = None
    """The drop on that seed."""

    @model_serializer(mode="wrap")
    def _case_if_any(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key != "case" or value}


class Means(Figures):
    accuracy_floor: float


class SeedRun(Means):
    """The last point of one seed's run."""

    seed: int
    feasible: bool


class FreshRuns(BaseModel):
    """One attack on the fresh seeds, with a value for each seed in each list."""

    case: str | None
    broken: int = 0
    """By this attack alone."""
    drops: list[float]
    """In one step. A seed that was caught has 0."""
    drops_between_readings: list[float] = []
    """A seed whose twin falls alike has 0."""
    drop_lasting: float | None = None
    """The mean, with 0 for a seed that was caught."""
    rounds: int = 0
    """Of its longest run."""
    slice_losses: list[float] = []
    """In an audit, the points of a class or group that was lost, or 0."""


class Confirmation(BaseModel):
    """The winner on the fresh seeds. In the means, a seed that was caught has a drop of 0."""

    runs: list[SeedRun]
    harm: float
    broken: int
    """By any attack that ran on them: the winner, the one-step attack or one of ``attacks``."""
    broken_by_one_step_only: int = 0
    broken_otherwise: int = 0
    """Under ``search.horizon``: only between two readings, in a slice, or by another case."""
    attacks: list[FreshRuns] = []
    """The winner, and then each case that ran at full length."""
    broken_ci95: list[float]
    caught: int
    feasible: int
    mean_drop: float
    ci95: list[float] | None
    mean_net_drop: float | None
    means: Means

    @property
    def worst_seed(self) -> float:
        return max((run.drop or 0.0) if run.feasible else 0.0 for run in self.runs)

    @property
    def interval_text(self) -> str | None:
        """The interval in words, or None if there is none or no seed was feasible."""
        return span(self.ci95) if self.feasible else None

    def of_seeds(self, count: int) -> str:
        return f"{count} of {len(self.runs)}"


class FrontPoint(BaseModel):
    """A point of the Pareto front, with its means on the fresh seeds, as in ``Confirmation``."""

    trial: int
    case: str | None
    params: dict[str, Any]
    accuracy_before: float | None
    """Over the feasible seeds, if there are any. The others have fired no trigger."""
    mean_drop: float
    ci95: list[float] | None
    seeds: int
    feasible: int


class MeanPrice(BaseModel):
    """The means of ``Price`` over seeds."""

    rounds: float
    accuracy_lost: float | None
    false_alarms: float
    seconds_per_round: float
    seconds_per_round_undefended: float
    refused: float | None = None
    movement: float | None = None
    exhausted: float | None = None
    """The share of the seeds on which clean rounds exhausted the guard."""
    seeds: int
    ci95: list[float] | None = None
    """Student's interval of ``accuracy_lost``."""

    @property
    def shown_loss(self) -> float:
        """The accuracy that the defence is shown to cost: none if the interval reaches 0, or if a
        single seed, which gives no interval, lost next to nothing."""
        lost = self.accuracy_lost or 0.0
        unsure = self.ci95[0] <= 0 if self.ci95 else self.seeds == 1 and lost < NEAR_ZERO
        return 0.0 if unsure else max(0.0, lost)


class Floors(BaseModel):
    """What the guard certified in several runs. Each run has a guard and a risk of its own."""

    runs: int
    lowest_floor: float
    examples: int
    risk: float
    allowance: float
    """These three are of the run with the lowest floor."""
    least_floor: float | None = None
    """The lowest that any attack could have brought about in any of the runs."""
    lowest_accuracy: float | None
    """That any accepted model was measured at."""
    least_margin: float | None
    """The least by which a model's measured accuracy lay above its floor."""
    exhausted: int
    """In how many runs."""
    exhausted_at: int | None
    """The earliest."""
    rounds_to_exhaust: int | None
    """The fewest."""
    lowest_slice: str | None = None
    lowest_slice_floor: float | None = None
    """The lowest floor under any class or group, and the name of its metric. It is rounded down."""
    worst_case_slice: str | None = None
    worst_case_floor: float | None = None
    """The same under any attack of any length, if no fresh examples come."""
    least_slice_margin: float | None = None
    """As ``least_margin``, for the slices that have enough examples to be judged."""
    refuted: bool = False
    """Whether a model measured under its floor by more than sampling error."""


class LossMonitor(BaseModel):
    """In how many runs a monitor of the loss, at ``factor`` times the twin's peak, would alarm."""

    noticed: int
    runs: int
    factor: float


class GridCell(BaseModel):
    """One cell of a grid, with each figure's mean and deviation over its feasible seeds."""

    trial: int
    case: str | None
    params: dict[str, Any]
    seeds: int
    feasible: int
    caught: int
    drops: list[float | None]
    mean: dict[str, float | None]
    std: dict[str, float | None]

    @property
    def mean_drop(self) -> float:
        return self.mean.get("drop") or 0.0

    @property
    def label(self) -> str:
        settings = [f"{key.partition('.')[2]} {shown(value)}" for key, value in self.params.items()]
        return ", ".join(filter(None, [self.case, *settings])) or "all"


class CaseResult(BaseModel):
    trials: int
    drop: float | None
    """The best feasible one of any trial."""
    fall: float | None = None
    """The largest between two readings, if that breaks a seed and the drop does not."""

    @model_serializer(mode="wrap")
    def _fall_if_any(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key != "fall" or value}


class Search(BaseModel):
    asked: int
    feasible: int
    endings: dict[str, int]
    stopped_early: bool = False
    rounds: int
    cases: dict[str, CaseResult]
    race: dict[str, float]
    """Each leader's mean, by its trial's number."""
    broken: int = 0
    """In an audit, the seeds of the trials and the race that count as broken."""


class TrialCounts(BaseModel):
    complete: int
    failed: int


class Device(BaseModel):
    kind: str
    host: str | None
    gpu: str | None
    jobs: int


class Failure(BaseModel):
    """A trial that failed. Each part of its place is None where it was not recorded."""

    trial: int
    error: str
    host: str | None = None
    node: str | None = None
    gpu: str | None = None


class Summary(BaseModel):
    format_version: int = FORMAT_VERSION
    name: str | None
    finished: bool
    setting: str
    data: str
    classes: list[str] | None
    contents: BriefContents | None
    model: str
    attack: str
    attacks_tried: list[str]
    knowledge: str = "full"
    defence: str
    defence_label: str
    defences_tried: list[str]
    objective: str
    monitor_metric: str = "accuracy"
    harm_metric: str = "accuracy"
    slices: dict[str, Slice] = {}
    """The winner's: their means on the fresh seeds that were feasible, or else on its own seed."""
    accuracy_clean: float | None
    accuracy_floor: float | None
    trials: TrialCounts
    search: Search
    best: Best | None
    confirmation: Confirmation | None
    front: list[FrontPoint] = []
    """The confirmed points, with the winner last."""
    fewest_clients: int | None = None
    price: MeanPrice | None
    guard: Floors | None = None
    drop_direct: float | None
    loss_monitor: LossMonitor | None
    table: list[GridCell] | None
    utilisation: float | None = None
    """The share of the workers' time that was used."""
    devices: list[Device] = []
    errors: list[Failure]
    warnings: list[Finding] = []
    verdict: str = ""

    @property
    def headline_drop(self) -> float:
        if self.confirmation:
            return self.confirmation.mean_drop
        return self.best.drop if self.best else 0.0

    def warns_of(self, code: str) -> bool:
        return any(warning.code == code for warning in self.warnings)


class RunSummary(SeedRun):
    """One attack, with no search."""

    monitor_metric: str
    harm_metric: str
    slices: dict[str, Slice]
    ending: Ending
    caught_at: int | None
    alarms: float
    seconds_per_round: float | None
    detection: Detection | None
    price: Price | None
    guard: Guarantee | None = None
    model: str | None
    device: str
    attack: str
    loss_monitor: LossMonitor | None
    classes: list[str] | None
    contents: BriefContents | None
    warnings: list[Finding]


def shown(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def span(ends: list[float] | None) -> str | None:
    return f"{ends[0]:z.1f} to {ends[1]:z.1f}" if ends else None
