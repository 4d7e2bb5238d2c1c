"""What a score measures: the monitor has one metric, and harm has another.

A metric is the share of right answers among the examples that it counts. It imports no PyTorch,
since configs and reports use it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self

from accum.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


class Batch(Protocol):
    """What a metric reads of an ``accum.Batch``."""

    @property
    def y(self) -> "Tensor": ...

    @property
    def marks(self) -> dict[str, "Tensor"]: ...


LABELS = {
    "accuracy": "accuracy",
    "balanced": "balanced accuracy",
    "recall": "recall of {}",
    "precision": "precision of {}",
    "group": "accuracy of the group {}",
}


@dataclass(frozen=True)
class Metric:
    kind: str = "accuracy"
    of: str = ""
    """The name of its class or group. Such a metric is a *slice*."""
    index: int = -1
    """The place of that name in the data, once ``found_in`` has looked it up."""

    @classmethod
    def named(cls, name: str) -> Self:
        kind, colon, of = (part.strip() for part in name.partition(":"))
        label = LABELS.get(kind.lower())
        if label is None or not (bool(colon) == bool(of) == ("{}" in label)):
            raise ValueError(
                "expected accuracy, balanced, recall:CLASS, precision:CLASS or group:NAME, "
                f"not {name!r:.60}"
            )
        return cls(kind.lower(), of)

    @classmethod
    def slices(cls, classes: Sequence[str], groups: Sequence[str]) -> list[Self]:
        named = {"recall": classes, "precision": classes, "group": groups}
        return [cls(kind, of, at) for kind, names in named.items() for at, of in enumerate(names)]

    def found_in(self, classes: Sequence[str], groups: Sequence[str]) -> Self:
        if not self.is_slice:
            return self
        what, names = ("group", groups) if self.kind == "group" else ("class", classes)
        alike = [name for name in names if name.casefold() == self.of.casefold()]
        if self.of not in names and len(alike) != 1:
            known = f"it has {', '.join(names[:20])}" if names else "set data.group"
            raise InputError(f"the metric {self.name}: the data has no {what} {self.of}; {known}")
        of = self.of if self.of in names else alike[0]
        return type(self)(self.kind, of, names.index(of))

    @property
    def is_slice(self) -> bool:
        return bool(self.of)

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.of}" if self.is_slice else self.kind

    @property
    def label(self) -> str:
        return LABELS[self.kind].format(self.of)

    def lowest(self, classes: int) -> float:
        """The score that an attack can count on reaching. One answer for every input takes the
        accuracy only down to chance, but a slice to 0."""
        return 0.0 if self.is_slice else 100 / classes

    def counted(self, outputs: "Tensor", batch: Batch) -> "Tensor":
        """Which examples count. Each column is scored by itself, and the score is their mean."""
        if self.kind == "balanced":
            return outputs.new_zeros(outputs.shape).scatter_(1, batch.y[:, None], 1).bool()
        if self.kind == "precision":
            return outputs.argmax(1, keepdim=True) == self.index
        return self.targets(batch)[:, None]

    def score(self, outputs: "Tensor", batch: Batch) -> "Tensor":
        """In percent, in float64. It is 0 if no example counts."""
        counted = self.counted(outputs, batch)
        sizes = counted.sum(0).double()
        hits = (counted * (outputs.argmax(1) == batch.y)[:, None]).sum(0)
        # Unlike ``sum``, ``cumsum`` adds in order.
        return (100 * hits / sizes.clamp(min=1)).cumsum(0)[-1] / (sizes > 0).sum().clamp(min=1)

    def targets(self, batch: Batch) -> "Tensor":
        """The examples whose wrong answers lower the score. An attack raises the loss on these."""
        if self.kind in ("recall", "precision"):
            return (batch.y == self.index) == (self.kind == "recall")
        if self.kind == "group" and "group" in batch.marks:
            return batch.marks["group"] == self.index
        return batch.y >= 0

    def wrong_labels(self, outputs: "Tensor", batch: Batch) -> "Tensor":
        """For each of the targets, the wrong answer that lowers the score and is nearest."""
        if self.kind == "precision":
            return batch.y.new_full(batch.y.shape, self.index)
        return outputs.scatter(1, batch.y[:, None], -float("inf")).argmax(1)
