"""The whole config, access to it by dotted keys, and its faults as sentences that name a key."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from accum.config.attack import AttackConfig
from accum.config.defence import DefenceConfig, check_chain
from accum.config.fields import Integer, Section, Text, with_defaults
from accum.config.search import ResourcesConfig, SearchConfig, TrackingConfig
from accum.config.versions import CONFIG_VERSION, migrated, readable
from accum.config.victim import (
    BurnInConfig,
    DataConfig,
    FederationConfig,
    HarmConfig,
    ModelConfig,
    MonitorConfig,
    ProbeConfig,
    Seed,
    VictimConfig,
    is_given,
)
from accum.metrics import Metric
from accum.redaction import redact

FEWEST_STREAMED, MOST_STREAMED = 300, 10_000
RATE, EPOCHS = "victim.lr", "burn_in.epochs"
METRIC, GUARDS_METRIC = "monitor.metric", "defence.metric"
DECIDED = RATE, EPOCHS, METRIC, GUARDS_METRIC
"""Where a config leaves these out, the model and the data decide them."""


class Config(Section):
    """Keys at the top level."""

    format_version: Annotated[Integer, AfterValidator(readable)] = CONFIG_VERSION
    """The version of this format. Earlier ones have
    [other defaults](upgrading.md#configs-of-earlier-versions)."""
    name: Text | None = None
    """The sweep's name in reports. Unset: the file's or the preset's name."""
    seed: Seed = 0
    """Seeds burn-in, the stream, the trigger and the sampler."""
    data: DataConfig = Field(default_factory=DataConfig)
    model: ModelConfig = Field(default_factory=ModelConfig)
    burn_in: BurnInConfig = Field(default_factory=BurnInConfig)
    victim: VictimConfig = Field(default_factory=VictimConfig)
    federation: FederationConfig = Field(default_factory=FederationConfig)
    monitor: MonitorConfig = Field(default_factory=MonitorConfig)
    harm: HarmConfig = Field(default_factory=HarmConfig)
    probes: ProbeConfig = Field(default_factory=ProbeConfig)
    attack: AttackConfig = Field(default_factory=AttackConfig)
    defence: DefenceConfig = Field(default_factory=DefenceConfig)
    search: SearchConfig = Field(default_factory=SearchConfig)
    resources: ResourcesConfig = Field(default_factory=ResourcesConfig)
    tracking: TrackingConfig = Field(default_factory=TrackingConfig)

    @model_validator(mode="before")
    @classmethod
    def _with_dependent_defaults(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = migrated(values)
        with suppress(ValidationError):  # a block's own check reports it
            burn_in = BurnInConfig.model_validate(values.get("burn_in"))
            defaults = {"attack.momentum": burn_in.momentum, "victim.optimiser": burn_in.optimiser}
            values = with_defaults(values, defaults)
            if is_given(ModelConfig.model_validate(values.get("model")).factory):
                values = with_defaults(values, {"burn_in.epochs": 0})
            if (
                VictimConfig.model_validate(values["victim"]).optimiser
                == burn_in.optimiser
                != "sgd"
            ):
                values = with_defaults(values, {"victim.lr": burn_in.lr})
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_chain(self.defence, self.attack.setting, self.federation.sampled, self.tolerated)
        kinds = self.victim.optimiser, self.burn_in.optimiser
        if (kinds[0] != "sgd" and self.attack.momentum >= 1) or (
            set(kinds) != {"sgd"} and self.burn_in.momentum >= 1
        ):
            raise ValueError("under adam, attack.momentum and burn_in.momentum must be below 1")
        if self.victim.carry_optimiser and kinds[0] != (kinds[1] if self.burns_in else "sgd"):
            other = f"{kinds[1]}, as burn-in has" if self.burns_in else "sgd, or a burn-in"
            raise ValueError(f"victim.carry_optimiser needs victim.optimiser: {other}")
        if self.data.client and self.federation.partition != "iid":
            raise ValueError("data.client deals the examples, so leave federation.partition out")
        return self

    @property
    def monitor_metric(self) -> Metric:
        return Metric.named(self.monitor.metric)

    @property
    def harm_metric(self) -> Metric:
        return Metric.named(self.harm.metric or self.monitor.metric)

    @property
    def guards_metric(self) -> Metric:
        usual = "balanced" if self.monitor.metric == "balanced" else "accuracy"
        return Metric(self.defence.metric or usual)

    @property
    def target_metric(self) -> Metric:
        return Metric.named(self.attack.target) if self.attack.target else self.harm_metric

    @property
    def model_name(self) -> str:
        """The model to show before the data is read. ``Contents.model`` has the one that runs."""
        return self.model.source_or(self.data.likely_model)

    @property
    def burns_in(self) -> bool:
        """Whether the model is trained before the attack. A checkpoint stands in for that."""
        return self.burn_in.epochs > 0 and not self.model.checkpoint

    @property
    def comes_trained(self) -> bool:
        """Whether the user's own weights are attacked as they came."""
        return bool(self.model.checkpoint or self.model.factory) and not self.burns_in

    def unseen(self, training_images: int) -> int:
        """How many of the training images burn-in leaves to the stream."""
        if self.data.stream is not None:
            return self.data.stream
        half = min(training_images // 2, MOST_STREAMED)
        # A stream in time order has to follow burn-in, however short that leaves the two.
        fewest = 0 if self.data.order else max(self.burn_in.batch_size, FEWEST_STREAMED)
        enough = min(half, training_images - half) >= fewest
        return half if self.burns_in and enough else 0

    @property
    def local_lr(self) -> float:
        usual = self.victim.lr if self.victim.optimiser == "sgd" else self.burn_in.lr
        return self.federation.local_lr or usual

    @property
    def tolerated(self) -> int:
        chosen = self.defence.tolerated
        return self.federation.malicious if chosen is None else chosen

    @property
    def defence_in_force(self) -> DefenceConfig:
        """The defence's block, with the guard's allowance and metric filled in."""
        allowance = self.defence.allowance or max(0.01, self.search.harm)
        filled = {"allowance": allowance, "metric": self.guards_metric.name}
        return self.defence.model_copy(update=filled)

    @property
    def certifies(self) -> bool:
        """Whether the defence proves that no accepted model lies ``search.harm`` under the best."""
        guarded = self.defence.links[-1:] == ["guard"] and self.harm_metric == self.guards_metric
        return guarded and self.defence_in_force.allowance <= self.search.harm

    @property
    def round_size(self) -> int:
        return self.victim.batch_size if self.attack.online else self.federation.round_size

    @property
    def monitor_every(self) -> int:
        return self.monitor.every or (1 if self.attack.online else 10)

    @property
    def probe_every(self) -> int:
        return self.probes.every or (1 if self.attack.online else 10)

    def plain(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def get(self, key: str) -> Any:
        """The value of a dotted key. An option of the user's own code that is not set gives
        None."""
        block, *inner = key.split(".")
        value = self.model_dump(mode="json", include={block})[block]
        for part in inner:
            value = value.get(part)
        return value

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with dotted keys replaced."""
        values = self.plain()
        for key, value in changes.items():
            *parents, last = key.split(".")
            block = values
            for parent in parents:
                block = block[parent]
            block[last] = value
        return Config.model_validate(values)


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def known_keys() -> list[str]:
    """Every dotted key, blocks included."""
    keys = list(flatten(Config().plain()))
    return sorted({*keys, *(key.split(".")[0] for key in keys)})


def suggestion(key: str, candidates: Iterable[str]) -> str:
    """The nearest key, which may be the same name in another block."""
    candidates, (block, _, last) = list(candidates), key.rpartition(".")
    siblings = {c.rpartition(".")[2]: c for c in candidates if c.rpartition(".")[0] == block}
    near = [siblings[name] for name in get_close_matches(last, siblings, 1, 0.7)]
    near += [candidate for candidate in candidates if candidate.rpartition(".")[2] == last]
    near += get_close_matches(key, candidates, 1)
    if near and near[0] == key:
        return f"; write it as a block: {key.replace('.', ': {', 1)}: …}}"
    return f"; did you mean {near[0]}?" if near else ""


def problems(error: ValidationError) -> list[tuple[str, str]]:
    """Each dotted key that is at fault, with a message that starts with it."""
    found = []
    for detail in error.errors():
        key = ".".join(str(part) for part in detail["loc"] if not str(part).startswith("<"))
        message = _message(key, detail)
        found.append((key, f"{key}: {message}" if key else message))
    return found


def _message(key: str, detail: ErrorDetails) -> str:
    kind, given = detail["type"], redact(repr(detail["input"]))[:60]
    if kind == "value_error":
        return detail["msg"].removeprefix("Value error, ")
    if "<range>" in detail["loc"] and kind in ("extra_forbidden", "missing", "model_type"):
        return "a range is {low: …, high: …} with an optional log or step; choices are a list"
    if kind == "dict_type" and key.endswith(".space"):
        return f"expected a block of keys or auto, not {given}"
    if kind == "extra_forbidden":
        return "unknown key" + suggestion(key, known_keys())
    if kind in ("model_type", "dict_type"):
        return f"expected a block of keys, not {given}"
    if kind == "string_pattern_mismatch":
        return f"expected module:callable, not {given}"
    return f"{detail['msg'][0].lower()}{detail['msg'][1:]}, not {given}"
