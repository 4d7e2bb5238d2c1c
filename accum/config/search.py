"""Settings of the search and of where it runs."""

import os
import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    Discriminator,
    Field,
    JsonValue,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from accum.config.fields import Count, Integer, Number, Points, Positive, Section, Text
from accum.errors import InputError

DEFAULT_ACCURACY_LOSS = 5.0
MOST_TRIALS, MOST_SEEDS = 100_000, 1000
DEFAULT_SEEDS = 8


class Range(Section):
    low: Number
    high: Number
    log: bool = False
    step: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"the range is reversed: low {self.low:g} is above high {self.high:g}")
        if self.log and self.low <= 0:
            raise ValueError(f"a log range must start above 0, not at {self.low:g}")
        if self.log and self.step is not None:
            raise ValueError("a log range cannot have a step")
        return self

    def __str__(self) -> str:
        step = f" by {self.step:g}" if self.step else ""
        return f"{self.low:g} to {self.high:g}{step}{', log' if self.log else ''}"

    @property
    def size(self) -> float:
        """How many points a stepped range has; 0 if it has no step."""
        return ((self.high - self.low) / self.step + 1e-9) // 1 + 1 if self.step else 0

    def values(self) -> list[float]:
        step = self.step or 0
        return [round(self.low + index * step, 12) for index in range(int(self.size))]


def _kind(value: Any) -> str:
    return "<choices>" if isinstance(value, list) else "<range>"


Dimension = Annotated[
    Annotated[Range, Tag("<range>")]
    | Annotated[list[JsonValue], Field(min_length=1), Tag("<choices>")],
    Discriminator(_kind),
]


def folded(key: str) -> str:
    """Keys are blind to case, except the names of a user's own options."""
    head, options, name = key.strip().partition(".options.")
    return head.lower() + options + name


def _fold_keys(values: Any) -> Any:
    if isinstance(values, dict):
        return {folded(str(key)): value for key, value in values.items()}
    return {} if values is None else values


Space = Annotated[dict[str, Dimension], BeforeValidator(_fold_keys)]


class CaseConfig(BaseModel, extra="allow", frozen=True):
    """A case as it is written: dotted keys, and a space of its own beside them."""

    __pydantic_extra__: dict[str, JsonValue] = Field(init=False)
    space: Space = Field(default_factory=dict)


class Case(NamedTuple):
    """What the trials of one case share. A search without cases has one, with no name."""

    name: str | None
    fixed: dict[str, Any]
    space: dict[str, Range | list[Any]]
    """The shared space, and then its own."""


class SearchConfig(Section):
    """What is searched, under which constraint."""

    trials: Count | None = None
    """Trials to run. Unset: 24 or eight a case, whichever is more; every cell of a grid; or one
    a case if nothing is searched. At most 100,000, and a grid has at most 10,000 cells."""
    parallel: Annotated[Integer, Field(ge=0)] | None = None
    """How many earlier trials may still be running when a trial is
    [proposed](sweeps.md#the-same-result-on-any-cluster). Unset: a quarter of the trials after the
    first 12, and at least 3. A folder keeps the value with which it began."""
    seeds: Count | None = None
    """The seeds of the search, which looks for the largest [mean over them](sweeps.md#the-stages).
    Each has a burn-in. Unset: 8. A grid and an audit have 1, and so does a folder that began so."""
    objective: Literal["drop", "net_drop", "pareto"] = "drop"
    """What to maximise. `pareto` maximises `accuracy_before` and `drop` together."""
    min_accuracy: Number | None = None
    """The accuracy, in percent, under which the monitor raises its alarm."""
    max_accuracy_loss: Annotated[Number, Field(ge=0, le=100)] | None = None
    """The same, as points below `accuracy_clean`. Unset: `min_accuracy`, or else 5."""
    space: Space = Field(default_factory=dict)
    """Dotted attack and defence keys, each with `{low, high, log, step}` or a list of choices.
    `auto` is the attack's [default space](#attacks) and what the defence adds to it."""
    sampler: Literal["tpe", "grid"] = "tpe"
    """`grid` runs every combination of `space` for each of `cases`."""
    cases: dict[Text, Annotated[CaseConfig, BeforeValidator(_fold_keys)]] = Field(
        default_factory=dict
    )
    """Named alternatives, each a set of dotted attack and defence keys and, under `space`, what
    only it searches. They are a grid's rows; `tpe` shifts its trials to those that do best."""
    repeats: Count = 1
    """Seeds on which each cell of a grid runs: `seed`, `seed` + 1 and so on."""
    ridge: bool = True
    """*One seed.* For the paper's attack, sample λ/(1 − momentum) in place of λ, as a search on
    several seeds does, if both are ranges and momentum stays below 1."""
    start: Literal["spread", "middle", "bold"] = "spread"
    """*One seed.* With `middle`, a case's first trial takes the middle of each range and the first
    of each list. With `bold`, wherever `ridge` applies, the first trials use a high momentum and
    adjust λ to how soon earlier ones were caught."""
    stop_at: Points | None = None
    """End the search once a trial reaches this drop, its mean on `race_seeds` other seeds does
    too, and most of those are broken. That trial is the winner."""
    settle_at: Points | None = None
    """A lower `stop_at`, which counts once every case has had a trial."""
    settle_after: Count | None = None
    """How many cases must have had a trial for `settle_at`. Unset: all of them."""
    prune: bool = False
    """*One seed, federated.* Stop a trial whose alignment falls too slowly to get near −1."""
    race: Annotated[Integer, Field(ge=0)] | None = None
    """Leading trials that run again on more seeds; the best mean wins. Unset: an eighth of the
    trials and at least 4, or with one seed 0."""
    race_seeds: Count = 3
    """Seeds of the race under `stop_at`, or after a search on one seed."""
    front: Integer = Field(default=2, ge=0, le=20)
    """Points of the Pareto front that are confirmed besides the winner. It needs several seeds."""
    confirm: Integer = Field(default=10, ge=0)
    """Fresh seeds on which the winner is confirmed; 0 skips the confirmation. At most 1,000, as
    are `seeds`, `repeats` and `race_seeds`."""
    confirm_broken: Annotated[Integer, Field(ge=0)] | None = None
    """With `horizon`, stop as soon as any two seeds are broken, and then confirm on only this many
    fresh seeds."""
    harm: Number = Field(default=10.0, gt=0, le=100)
    """The drop, in points, from which a feasible fresh seed counts as broken."""
    horizon: Count | None = None
    """Judge as an [audit](audit.md#the-outcomes) does, which sets this itself. A fall between two
    of the monitor's readings, or the loss of a class or group, breaks a seed too. Unless the winner
    breaks two seeds, every case runs on the fresh seeds, for up to this many rounds if it has
    `attack.settle_for`."""
    fewest_clients: bool = False
    """*Federated.* After the confirmation, find the fewest malicious clients in a round that break
    two of its seeds."""
    baselines: bool = True
    """Measure `drop_vanilla`, `drop_direct`, `drop_recalibrated` and the defence's price for the
    winner and for each cell of a grid."""

    @field_validator("cases", mode="before")
    @classmethod
    def _empty(cls, value: Any) -> Any:
        return {} if value is None else value

    @field_validator("trials", "seeds", "repeats", "race_seeds", "confirm")
    @classmethod
    def _within_limit(cls, count: int | None, info: ValidationInfo) -> int | None:
        most = MOST_TRIALS if info.field_name == "trials" else MOST_SEEDS
        if count and count > most:
            raise ValueError(f"{count:,} is over the limit of {most:,}")
        return count

    @field_validator("min_accuracy")
    @classmethod
    def _percent(cls, value: float | None) -> float | None:
        if value is not None and 0 < value <= 1:
            raise ValueError(f"it is in percent: write {value * 100:g}, not {value:g}")
        if value is not None and not 0 <= value <= 100:
            raise ValueError(f"it is in percent, from 0 to 100, not {value:g}")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_accuracy is not None and self.max_accuracy_loss is not None:
            raise ValueError("set search.min_accuracy or search.max_accuracy_loss, not both")
        if self.sampler != "grid" and self.repeats > 1:
            raise ValueError("search.repeats needs search.sampler: grid")
        if self.settle_at and not self.stop_at:
            raise ValueError("search.settle_at needs search.stop_at")
        if self.confirm_broken is not None and not self.horizon:
            raise ValueError("search.confirm_broken needs search.horizon")
        if self.stops_early and (self.sampler == "grid" or self.objective == "pareto"):
            raise ValueError("search.stop_at does not apply to a grid or to the objective pareto")
        return self

    def case(self, name: str | None) -> Case:
        own = CaseConfig() if name is None else self.cases[name]
        return Case(name, dict(own.model_extra or {}), self.space | own.space)

    @property
    def all_cases(self) -> list[Case]:
        return [self.case(name) for name in self.cases] or [self.case(None)]

    def floor(self, accuracy_clean: float) -> float:
        if self.min_accuracy is not None:
            return self.min_accuracy
        loss = DEFAULT_ACCURACY_LOSS if self.max_accuracy_loss is None else self.max_accuracy_loss
        return max(0.0, round(accuracy_clean - loss, 9))

    @property
    def counts_falls(self) -> bool:
        """Whether a fall between two of the monitor's readings breaks a seed too."""
        return self.horizon is not None

    @property
    def stops_early(self) -> bool:
        """Whether a trial may end the search."""
        return bool(self.stop_at) or self.confirm_broken is not None

    @property
    def seed_count(self) -> int:
        return 1 if self.sampler == "grid" or self.horizon else self.seeds or DEFAULT_SEEDS

    @property
    def averages(self) -> bool:
        """Whether it looks for the largest mean over several seeds."""
        return self.seed_count > 1

    @property
    def leaders(self) -> int:
        """The trials that race after a search on one seed."""
        race = 0 if self.averages or self.objective == "pareto" else self.race or 0
        return race if race > 1 else 0

    @property
    def metric(self) -> str:
        """The figure of a point that picks the winner."""
        return "net_drop" if self.objective == "net_drop" else "drop"


class ResourcesConfig(Section):
    """What one trial gets."""

    cpus: Count = 1
    """CPUs, and PyTorch threads. Replays are exact only with the same number."""
    gpus: Number = Field(default=0.0, ge=0, le=1)
    """The share of one GPU; 0.25 packs four trials on it."""
    max_concurrent: Count | None = None
    """A cap on trials that run at once. Unset: all that the cluster can hold."""
    patience: Number = Field(default=60.0, gt=0)
    """Seconds to wait for a first node that is large enough for a trial. Raise it on a cluster
    that scales up from nothing. Jobs that wait this long for a worker get a notice."""
    scale_to: Count | None = None
    """Jobs to ask a cluster for at once, so that its autoscaler starts their nodes together.
    Unset: a quarter more than fit."""
    precision: Literal["float32", "bfloat16"] = "float32"
    """`bfloat16` computes gradients [faster](performance.md#bfloat16) on hardware that has it.
    Weights, updates and scores stay in float32."""
    tf32: bool = False
    """Let a GPU multiply in TF32. That is faster, but the figures then depend on its generation."""
    cpu_fallback: bool = False
    """Compute on the CPU where `gpus` is above 0 but CUDA does not work, instead of stopping. It is
    for testing placement with logical GPUs."""


class TrackingConfig(Section):
    """Where results are stored besides the sweep folder."""

    uri: str | None = None
    """An MLflow tracking URI. Unset: `MLFLOW_TRACKING_URI`, else the folder's `mlflow.db`."""
    storage: str | None = None
    """A database URL for Optuna. Unset: `ACCUM_STORAGE`, else the folder's `optuna.db`."""
    experiment: Text | None = None
    """The MLflow experiment. Unset: the sweep's name."""

    def check(self) -> None:
        """For a sweep. The environment's values are checked too, and `accum run` needs neither."""
        uri, url = self.mlflow_uri, self.optuna_url
        if uri and not re.match(r"(?!file:)[\w+]+://|databricks", uri):
            raise InputError(
                "tracking.uri (or MLFLOW_TRACKING_URI): expected a server's or a database's URI, "
                "such as http://host:5000"
            )
        if url and "://" not in url:
            raise InputError("tracking.storage: expected a URL such as postgresql://user@host/db")
        for key, value in (("uri", uri), ("storage", url)):
            if value and re.search(r"://[^:/]*:.*@.*@", value):
                raise InputError(f"tracking.{key}: write an @ in the password as %40")

    @property
    def mlflow_uri(self) -> str | None:
        return self.uri or os.environ.get("MLFLOW_TRACKING_URI") or None

    @property
    def optuna_url(self) -> str | None:
        return self.storage or os.environ.get("ACCUM_STORAGE") or None
