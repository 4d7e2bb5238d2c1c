"""Settings of the defence."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from accum.config.fields import Integer, Number, Section
from accum.config.victim import Count, Factory

ONLINE_ONLY = ("kd", "lid", "gda", "gmm", "discrepancy", "dsc")
FEDERATED_ONLY = ("median", "trimmed-mean", "multi-krum")


class DefenceConfig(Section):
    """The defence. Each key names the defences that read it."""

    name: Literal[
        "none", "clip", "median", "trimmed-mean", "multi-krum", "validate",
        "kd", "lid", "gda", "gmm", "discrepancy", "dsc",
    ] = "none"  # fmt: skip
    """A built-in defence."""
    factory: Factory | None = None
    """`module:Class`, your own subclass of `accum.Defence`."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings of your own defence. Search them as `defence.options.NAME`."""
    bound: Number = Field(default=1.0, gt=0)
    """`clip`: the bound η."""
    norm: Literal["l2", "linf"] = "l2"
    """`clip`: the norm that is bounded."""
    per_client: bool = False
    """`clip`: clip each client before aggregation instead of their mean after it."""
    tolerated: Annotated[Integer, Field(ge=0)] | None = None
    """`trimmed-mean`, `multi-krum`: malicious clients to allow for. Unset: the true number."""
    action: Literal["filter", "score"] = "filter"
    """Detectors: drop what is flagged, or only record scores and alarms."""
    false_alarm_rate: Number = Field(default=0.05, gt=0, lt=1)
    """Detectors, `dsc`, `validate`: the share of clean input that may raise an alarm."""
    calibration_batches: Integer = Field(default=40, ge=2)
    """Detectors, `dsc`, `validate`: clean batches on which the threshold is set; more, up to
    10,000, if `false_alarm_rate` needs them."""
    sigma: Annotated[Number, Field(gt=0)] | None = None
    """`kd`: σ in the kernel exp(−σ·d²). Unset: fitted to the reference features. The paper's is
    0.01, for ResNet-18."""
    neighbours: Annotated[Integer, Field(ge=2)] | None = None
    """`lid`: K. Unset: 6% of the reference features, as the paper's 600 of 10,000."""
    threshold: Annotated[Number, Field(ge=0)] | None = None
    """`discrepancy`, `dsc`: a fixed threshold instead of a calibrated one; the authors' is 0.5."""
    threshold_growth: Number = Field(default=0.0, ge=0)
    """`discrepancy`, `dsc`: added to the threshold each round; the authors' is 0.02."""
    correction_steps: Count = 10
    """`dsc`: the most signed steps on a batch."""
    correction_rate: Number = Field(default=0.02, gt=0)
    """`dsc`: the size of a step."""
    correction_radius: Number = Field(default=0.2, gt=0)
    """`dsc`: how far a pixel may move."""
    trusted: Integer = Field(default=200, ge=2)
    """`validate`: training images in the trusted batch."""
    rollback_momentum: Literal["clear", "restore"] | None = None
    """`validate`, your own `accepts`: what a rollback does to the momentum buffer. A restored one
    can get every later step rejected too. Unset: `clear` for `validate`, else `restore`."""
    price_rounds: Count = 100
    """Clean rounds over which the defence's price is measured."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.factory and self.name != "none":
            raise ValueError("set defence.name or defence.factory, not both")
        if self.options and not self.factory:
            raise ValueError("defence.options needs defence.factory")
        return self

    @property
    def source(self) -> str:
        return self.factory or self.name

    @property
    def clears_momentum(self) -> bool:
        chosen = self.rollback_momentum
        return chosen == "clear" if chosen else self.name == "validate"
