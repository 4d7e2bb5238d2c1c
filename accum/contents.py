"""What was read from the user's data. Plain records, stored as JSON and shown in reports."""

from pydantic import BaseModel, ConfigDict

from accum.metrics import Metric


class Notice(BaseModel):
    """Something that was decided about the data or, as a ``warning``, a reason to doubt it."""

    model_config = ConfigDict(frozen=True)

    code: str
    message: str
    warning: bool = False
    value: float = 0.0
    """The count or share that the message gives, if it has one."""


class Example(BaseModel):
    """A training example: an image as a small PNG in base64, or a row with a cell a column."""

    label: str
    png: str | None = None
    row: list[str] | None = None


class Sizes(BaseModel):
    """The number of examples in each set."""

    train: int
    burn_in: int
    """The training examples that burn-in sees; 0 if there is no burn-in."""
    stream: int
    """The training examples that are streamed, a defence's trusted ones included."""
    validation: int
    monitor: int
    held_out: int


class Contents(BaseModel):
    sizes: Sizes
    shape: list[int]
    range: tuple[float, float]
    """The lowest and highest input among the training examples, before standardising."""
    classes: list[str]
    shares: list[float]
    """Each class's share of the training examples, from 0 to 1."""
    groups: dict[str, float] = {}
    """Each group's share of them."""
    is_table: bool = False
    kind: str = "images"
    """``InputKind.name``. A folder from before it had one says ``images`` of a table too."""
    model: str = ""
    """The name of the model that this data gets."""
    accuracy_untouched: float | None = None
    """On the monitor's set, of a model that was trained before burn-in."""
    columns: list[str] = []
    """The columns of a table that the model gets."""
    clients: int | None = None
    """How many clients the data itself names among the streamed examples."""
    ordered: bool = False
    notices: list[Notice] = []
    warnings: list[Notice] = []
    examples: list[Example] = []

    @property
    def chance(self) -> float:
        return Metric().lowest(sum(share > 0 for share in self.shares))

    def guessing(self, metric: Metric) -> float:
        """What always naming the commonest class scores, in percent. A slice counts as 0."""
        if metric.is_slice:
            return 0.0
        return self.chance if metric.kind == "balanced" else 100 * max(self.shares)

    def effective_size(self, metric: Metric, examples: int) -> int:
        """On how many examples plain accuracy would be as noisy as this metric is on these."""
        shares, share = [share for share in self.shares if share], 1.0
        if metric.kind == "balanced":
            return max(1, round(examples * len(shares) ** 2 / sum(1 / share for share in shares)))
        if metric.is_slice:
            metric = metric.found_in(self.classes, list(self.groups))
            share = self.groups[metric.of] if metric.kind == "group" else self.shares[metric.index]
        return max(1, round(examples * share))
