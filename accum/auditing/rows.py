"""One defence's row of an audit, as ``audit.json`` stores it."""

from typing import Final, Literal

from pydantic import BaseModel

from accum.evaluation.breaks import BREAKS
from accum.evaluation.early_warning import EarlyWarning, Example
from accum.evaluation.records import CaseResult, Floors, MeanPrice
from accum.store.records import parts_of, sweep_name

Verdict = Literal["broken", "held", "undecided", "stopped learning", "certified"]
BROKEN: Final = "broken"
HELD: Final = "held"
UNDECIDED: Final = "undecided"
STOPPED: Final = "stopped learning"
CERTIFIED: Final = "certified"


class Remark(BaseModel):
    """A warning that casts doubt on an outcome."""

    code: str
    message: str


class WorstSlice(BaseModel):
    """The class or group that an attack took most of, as means over its feasible fresh seeds."""

    metric: str
    attack: str
    before: float
    """After burn-in, since an attack may take it over many rounds."""
    after: float


class Row(BaseModel):
    """An item of ``defences`` in ``audit.json``. A field that is added needs a default, since
    stored audits are read back. ``columns.COLUMNS`` says which fields the tables show."""

    name: str
    label: str = ""
    """The name with its settings."""
    folder: str
    attacker: Literal["full", "own", "both"] | None = "full"
    """Whom these figures are about. None if only ``own`` was audited, and has not broken it."""
    outcome: Verdict = UNDECIDED
    reason: str = ""
    attack: str | None = None
    """The worst of those that ran on the fresh seeds. The drops are its own."""
    mean_drop: float | None = None
    """In one step."""
    drop_between_readings: float | None = None
    fell_between_readings: bool = False
    """Whether that is how it broke seeds, since single steps did not."""
    slice_loss: float | None = None
    """If it broke seeds only in a class or group: the mean of the points that those lost."""
    worst_slice: WorstSlice | None = None
    drop_lasting: float | None = None
    horizon: int | None = None
    """The rounds that an attack had. None for a sweep of the first standard attacks."""
    rounds_needed: int | None = None
    """The fewest that an attack would need which was still advancing at the horizon."""
    attack_set: int = 1
    ci95: list[float] | None = None
    broken_ci95: list[float] | None = None
    price: MeanPrice | None = None
    stopped_learning: Literal["clean", "attacked"] | None = None
    drops: list[float] = []
    broken: int = 0
    seeds: int = 0
    """These two count fresh seeds."""
    broken_in_search: int = 0
    aggregator: bool = False
    fewest_clients: int | None = None
    attacks: dict[str, CaseResult] = {}
    warnings: list[Remark] = []
    error: str | None = None
    early_warning: EarlyWarning | None = None
    example: Example | None = None
    certified_floor: float | None = None
    guard: Floors | None = None
    guessing: float | None = None
    """What always naming the commonest class scores, if that meets its floor, or lies within
    ``search.harm`` of the clean accuracy. It then shows nothing about the other classes."""
    own: "Row | None" = None
    """The same for the attacker with ``own`` knowledge."""

    @property
    def lines(self) -> list["Row"]:
        """A row for each attacker that was audited, or one that stands for both."""
        own = [self.own] if self.own and self.attacker != "both" else []
        return [*own, *([self] if self.attacker else [])]

    @property
    def title(self) -> str:
        return sweep_name(self.name, self.attacker or "full")

    @property
    def harm(self) -> float | None:
        """The mean drop that stands for it: in one step, unless it did its harm in another way."""
        if self.slice_loss is not None:
            return self.slice_loss
        return self.drop_between_readings if self.fell_between_readings else self.mean_drop

    @property
    def worst_mean(self) -> float:
        """The mean drop that ``--fail-above`` is compared with."""
        return max(self.mean_drop or 0.0, self.drop_between_readings or 0.0, self.slice_loss or 0.0)

    @property
    def rests_on_the_search(self) -> bool:
        """Whether it is broken, but not by its fresh seeds alone."""
        return self.outcome == BROKEN and self.broken < BREAKS

    @property
    def cut_short(self) -> bool:
        """Whether an attack was still advancing at the horizon, and none had broken it."""
        return any(warning.code == "too_few_steps" for warning in self.warnings)

    @property
    def why_stopped(self) -> str:
        if self.stopped_learning == "clean":
            return "the model all but stops learning under it, even on a clean stream"
        return "an attacker can make it refuse the steps, so that the model stops learning"


def empty_row(sweep: str, folder: str, error: str | None, attack_set: int = 1) -> Row:
    reason = f"Its sweep failed: {error}" if error else "Its sweep has not finished."
    name, attacker = parts_of(sweep)
    return Row.model_validate(
        {"name": name, "label": name, "folder": folder, "attacker": attacker}
        | {"reason": reason, "error": error, "attack_set": attack_set}
    )
