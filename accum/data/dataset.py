"""Labelled examples of any kind, and the limit on their size."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from accum.contents import Notice
from accum.data.kinds import IMAGES, InputKind
from accum.errors import InputError
from accum.memory import memory
from accum.metrics import Metric

GIB = 2**30
MOST_BYTES = 16 * GIB


def row_major(images: Tensor) -> Tensor:
    """Unlike ``contiguous``, this also resets the stride of a single channel. PyTorch would take
    that stride for channels-last and then convert between layouts at every layer."""
    return images.reshape(-1).view(images.shape)


class Batch(NamedTuple):
    """Labelled examples.

    Attributes:
        x: Images have the shape (N, C, H, W) and lie in [0, 1]. A table's rows have the shape
            (N, F), with each column's training range as [0, 1]. Other values are as you gave
            them, and integers are floats until they reach your model.
        y: Their class indices.

    Example:
        >>> import torch
        >>> batch = accum.Batch(torch.zeros(3, 1, 28, 28), torch.tensor([0, 1, 1]))
        >>> batch.part(batch.y == 1).size
        2
    """

    x: Tensor
    y: Tensor

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def marks(self) -> dict[str, Tensor]:
        """Further values for each example: the index of its ``group``, or its ``weight``."""
        return getattr(self, "_marks", {})

    def marked(self, **marks: Tensor) -> "Batch":
        if not (marks := self.marks | marks):
            return self
        batch = _MarkedBatch(*self)
        batch._marks = marks
        return batch

    def each(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        marks = {name: change(values) for name, values in self.marks.items()}
        return Batch(change(self.x), change(self.y)).marked(**marks)

    def part(self, index: Tensor | slice) -> "Batch":
        return self.each(lambda values: values[index])


class _MarkedBatch(Batch):
    """A ``Batch`` must still unpack as ``x, y``, so its marks are no fields of the tuple."""

    _marks: dict[str, Tensor]


def joined(first: Batch, second: Batch) -> Batch:
    """It has the marks that both have."""
    shared = first.marks.keys() & second.marks.keys()
    marks = {name: torch.cat([first.marks[name], second.marks[name]]) for name in shared}
    return Batch(*map(torch.cat, zip(first, second, strict=True))).marked(**marks)


@dataclass(frozen=True)
class Examples:
    """A set of examples as NumPy arrays, from which batches are drawn."""

    inputs: np.ndarray
    """Pixels of shape (N, C, H, W) as uint8, or any other values as they enter a batch."""
    labels: np.ndarray
    clients: np.ndarray | None = None
    """Each example's owner, if the data says."""
    times: np.ndarray | None = None
    """Each example's rank in time, under ``data.order``. Training examples are sorted by it."""
    clients_required: bool = False
    """Whether the config asks for these clients, rather than the folders' names suggesting them."""
    groups: np.ndarray | None = None
    """Each example's group: its name in a ``Source``, and its index in a ``Dataset``."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def ordered(self) -> bool:
        return self.times is not None

    def select(self, index: np.ndarray | slice) -> "Examples":
        return replace(
            self,
            inputs=self.inputs[index],
            labels=self.labels[index],
            clients=None if self.clients is None else self.clients[index],
            times=None if self.times is None else self.times[index],
            groups=None if self.groups is None else self.groups[index],
        )

    def batch(self, index: np.ndarray | slice, device: torch.device) -> Batch:
        return as_batch(*(torch.tensor(part[index], device=device) for part in self.arrays))

    @property
    def arrays(self) -> list[np.ndarray]:
        """What a batch is made of."""
        return [self.inputs, self.labels, *([] if self.groups is None else [self.groups])]


def as_batch(inputs: Tensor, labels: Tensor, groups: Tensor | None = None) -> Batch:
    x = row_major(inputs.double() if inputs.element_size() == 8 else inputs.float())
    batch = Batch(x.div_(255) if inputs.dtype == torch.uint8 else x, labels)
    return batch if groups is None else batch.marked(group=groups)


def sent(index: np.ndarray, device: torch.device) -> Tensor:
    """On the device, without waiting for the work that is queued there."""
    return torch.as_tensor(index).to(device, non_blocking=True)


@dataclass(frozen=True)
class Column:
    """A column of a table that the model gets. It holds numbers if it has no ``categories``."""

    name: str
    categories: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Source:
    """A dataset as it was read: labels are still the user's own numbers or names."""

    train: Examples
    test: Examples | None = None
    notices: tuple[Notice, ...] = ()
    columns: tuple[Column, ...] = ()
    """A table's columns. Its rows are not yet scaled or encoded."""
    kind: InputKind = IMAGES
    order: tuple[str, ...] = ()
    """The labels' categories, where the data gives them an order."""

    @classmethod
    def of(cls, sets: list[Examples], notices: Iterable[Notice] = ()) -> "Source":
        return cls(sets[0], sets[1] if len(sets) > 1 else None, tuple(notices))

    @property
    def sets(self) -> list[Examples]:
        return [self.train] if self.test is None else [self.train, self.test]

    def with_sets(self, sets: list[Examples]) -> "Source":
        return replace(self, train=sets[0], test=sets[1] if len(sets) > 1 else None)

    def noting(self, *notices: Notice) -> "Source":
        return replace(self, notices=(*self.notices, *notices))


@dataclass(frozen=True)
class Feature:
    """One of the numbers in a table's row: ``(value − low) / span``, or 1 for a ``category``."""

    column: str
    category: str | None = None
    low: float = 0.0
    span: float = 1.0


@dataclass(frozen=True)
class Dataset:
    """Four disjoint sets whose labels index ``classes``."""

    train: Examples
    validation: Examples
    monitor: Examples
    held_out: Examples
    classes: tuple[str, ...]
    fingerprint: str
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    """The model gets ``(x − mean) / std``. Both are set or neither, for each channel or value."""
    movable: tuple[bool, ...] | None = None
    """For each value of an example, whether the online attacker may change it."""
    features: tuple[Feature, ...] = ()
    notices: tuple[Notice, ...] = ()
    kind: InputKind = IMAGES
    template: Any = None
    """The ``Template`` of a user's model, which travels to the workers with the data."""
    order: tuple[str, ...] = ()
    """The labels' categories in their given order. It may name classes that no example has."""
    spare_classes: int = 0
    """How many of the classes only the model has."""
    groups: tuple[str, ...] = ()

    def metric(self, metric: Metric) -> Metric:
        return metric.found_in(self.classes, self.groups)

    @property
    def sets(self) -> list[Examples]:
        return [self.train, self.validation, self.monitor, self.held_out]

    def each(self, change: Callable[[Examples], Examples]) -> "Dataset":
        train, validation, monitor, held_out = map(change, self.sets)
        return replace(self, train=train, validation=validation, monitor=monitor, held_out=held_out)

    @property
    def classes_present(self) -> int:
        """The number of classes that the data has, without those that only the model has."""
        return len(self.classes) - self.spare_classes

    @property
    def is_table(self) -> bool:
        """Whether its values have named columns."""
        return bool(self.features)

    @property
    def default_model(self) -> str:
        return self.kind.default_model(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one example: (C, H, W) for an image, and (F,) for a table."""
        return self.train.inputs.shape[1:]


def check_size(needed: int, what: str, advice: str) -> None:
    """Call this before decoding. Splitting makes a copy, so the data gets half of the memory."""
    if needed > (limit := min(MOST_BYTES, memory() // 2)):
        raise InputError(
            f"{what} would take {needed / GIB:,.1f} GiB, but the limit for decoded data is "
            f"{limit / GIB:,.1f} GiB (half of the {memory() / GIB:,.1f} GiB of memory that accum "
            f"may use here, and at most {MOST_BYTES // GIB} GiB); {advice}"
        )


def check_images(count: int, channels: int, height: int, width: int, origin: object) -> None:
    what = f"{origin}: {count:,} images of {channels}×{height}×{width}"
    check_size(count * channels * height * width, what, "set a smaller data.resize")
