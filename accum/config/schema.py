"""The whole config, and access to it by dotted keys."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from accum.config.attack import AttackConfig
from accum.config.defence import FEDERATED_ONLY, ONLINE_ONLY, DefenceConfig
from accum.config.fields import Integer, Section, Text
from accum.config.search import ResourcesConfig, SearchConfig, TrackingConfig
from accum.config.victim import (
    BurnInConfig,
    DataConfig,
    FederationConfig,
    ModelConfig,
    MonitorConfig,
    ProbeConfig,
    Seed,
    VictimConfig,
)

CONFIG_VERSION = 1


class Config(Section):
    """Keys at the top level."""

    format_version: Integer = CONFIG_VERSION
    """The version of this format."""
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
    probes: ProbeConfig = Field(default_factory=ProbeConfig)
    attack: AttackConfig = Field(default_factory=AttackConfig)
    defence: DefenceConfig = Field(default_factory=DefenceConfig)
    search: SearchConfig = Field(default_factory=SearchConfig)
    resources: ResourcesConfig = Field(default_factory=ResourcesConfig)
    tracking: TrackingConfig = Field(default_factory=TrackingConfig)

    @field_validator("format_version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != CONFIG_VERSION:
            raise ValueError(f"this accum reads version {CONFIG_VERSION}, not {version}")
        return version

    @model_validator(mode="after")
    def _defence_applies(self) -> Self:
        name, setting = self.defence.name, self.attack.setting
        if name in (FEDERATED_ONLY if self.attack.online else ONLINE_ONLY):
            needs = "clients' updates" if self.attack.online else "the images"
            raise ValueError(
                f"defence.name: {name} inspects {needs}, so it does not apply to "
                f"attack.setting: {setting}"
            )
        if name == "clip" and self.defence.per_client and self.attack.online:
            raise ValueError("defence.per_client does not apply to attack.setting: online")
        needed = {"trimmed-mean": 2 * self.tolerated + 1, "multi-krum": 2 * self.tolerated + 3}
        if self.federation.sampled < needed.get(name, 0):
            raise ValueError(
                f"defence.name: {name} needs federation.sampled of at least {needed[name]} to "
                f"allow for {self.tolerated} malicious clients; lower defence.tolerated"
            )
        return self

    @property
    def tolerated(self) -> int:
        chosen = self.defence.tolerated
        return self.federation.malicious if chosen is None else chosen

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
        """None for an option of the user's defence that is not set."""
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
