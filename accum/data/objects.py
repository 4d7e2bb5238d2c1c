"""Data that is already in Python: from ``data.factory``, from ``data=``, or for a guard."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, IterableDataset

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Examples, Source, check_size
from accum.data.files import TEST_WORDS, some
from accum.data.images.arrays import as_labels, image_source
from accum.data.items import ROLES, Item, Unpacker, cells, typed
from accum.data.kinds import IMAGES, Path
from accum.data.labels import IGNORE_INDEX, note_unlabelled
from accum.data.loaders import undrawn
from accum.data.tables.ids import note_index, numbers_the_rows
from accum.data.tables.reading import with_roles
from accum.data.values import value_source
from accum.errors import InputError
from accum.plugins import describe

FORMS = "a Dataset, a pair (x, y), or a dict of these under `train` and `test`"
# Alone, these only name the example, and the model may call its argument otherwise.
INPUTS = ("x", "input", "inputs", "image", "images", "img", "features", "data")
ASK = (
    "say which part is the label, as with data.label: 2, and list in data.ignore those that the "
    "model does not get"
)
Inputs = dict[Path, np.ndarray]


class Reader:
    """A dataset is read once, so a random transform gives each example one form."""

    def __init__(self, config: DataConfig, origin: str, groups: object = None) -> None:
        """``groups`` has each example's, if they come apart from the examples."""
        self._config, self._origin, self._groups = config, origin, groups
        self._unpacker, self._notices = Unpacker(config, origin), list[Notice]()
        self._indices: set[tuple[Path, int | None]] | None = None

    @property
    def columns(self) -> list[list[str]]:
        """Of each input that was a DataFrame."""
        return [*self._unpacker.frames.values()]

    def source(self, given: object) -> Source:
        train, tests = splits_of(given, self._origin)
        return self.source_of([self.training(train), *self.first_labelled(tests)])

    def training(self, split: object) -> tuple[Inputs, Examples]:
        item = self._whole(split)
        for role in ROLES:
            stated = getattr(self._config, role)
            if role not in item.roles and (stated or role == "label"):
                what = (
                    f"data.{role} is {stated}"
                    if stated
                    else "none is known to hold the label; name it in data.label"
                )
                parts = some(self._unpacker.names)
                raise InputError(f"{self._origin}: an example's parts are {parts}, but {what}")
        self._check_label(item)
        inputs, examples, roles = self._labelled(item)
        return inputs, with_roles(examples, roles, self._config, self._origin, self._notices)

    def first_labelled(self, splits: Iterable[object]) -> list[tuple[Inputs, Examples]]:
        """Hubs and contests hide a test set's labels by leaving them out, or by making all −1."""
        for item in map(self._whole, splits):
            labels = item.roles.get("label", np.empty(0))
            if not set(labels[~pd.isna(labels)].tolist()) <= {-1, IGNORE_INDEX}:
                inputs, examples, roles = self._labelled(item)
                found = with_roles(examples, roles, self._config, self._origin, [], ("group",))
                return [(inputs, found)]
        return []

    def source_of(self, sets: list[tuple[Inputs, Examples]]) -> Source:
        config, origin, paths = self._config, self._origin, tuple(sets[0][0])
        if self._unpacker.pictures or config.kind == "images":
            if len(paths) != 1:
                raise InputError(f"{origin}: images must be the only input, or be made tensors")
            found = [replace(rest, inputs=next(iter(inputs.values()))) for inputs, rest in sets]
            source = image_source(found, origin)
        else:
            named = [([(_keyword(p), x) for p, x in inputs.items()], rest) for inputs, rest in sets]
            source = value_source(named, origin)
            kind = source.kind
            plain = [part.name for part in kind.parts] == [None] and not kind.has_integers
            if any(len(path) > 1 for path in paths):
                source = replace(source, kind=replace(kind, paths=paths))
            elif plain and config.kind is None and all(map(_lie_in_unit_range, source.sets)):
                source = replace(source, kind=IMAGES)
        return replace(source, order=self._unpacker.order).noting(*self._notices)

    def _whole(self, split: Any) -> Item:
        item = self._unpacked(split)
        if self._groups is not None:
            item.roles["group"] = cells(self._groups)
            if item.roles["group"].shape[:1] != np.shape(item.roles.get("label", 0))[:1]:
                raise InputError(f"{self._origin}: data.group must have one value for each of them")
        return item

    def _unpacked(self, split: Any) -> Item:
        unpack = self._unpacker.item
        try:
            if isinstance(split := _undrawn(split), DataLoader):
                return self._joined((unpack(each, batched=True) for each in split), np.concatenate)
            if isinstance(split, Mapping | pd.DataFrame) or _is_pair(split):
                return unpack(split, batched=True)
            return self._joined((unpack(e, batched=False) for e in self._examples(split)), np.stack)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{self._origin}: reading it failed: {describe(error)}") from None

    def _examples(self, split: Any) -> Iterator[Any]:
        indexed = hasattr(split, "__getitem__") and hasattr(split, "__len__")
        if isinstance(split, str | bytes | np.ndarray | torch.Tensor) or hasattr(split, "iloc"):
            indexed = False
        elif isinstance(split, IterableDataset | Iterator):
            return iter(split)
        if not indexed:
            raise InputError(f"{self._origin}: expected {FORMS}, not {type(split).__name__}")
        return (split[index] for index in range(len(split)))

    def _joined(self, items: Iterable[Item], join: Any) -> Item:
        found, size = [], 0
        for item in items:
            found.append(item)
            size += sum(array.nbytes for array in item.inputs.values())
            if len(found) % 256 == 0:
                check_size(size, f"{self._origin}: its examples so far", "give fewer")
        if not found:
            raise InputError(f"{self._origin}: holds no examples")
        first, joined = found[0], self._unpacker.joined
        if any(_names(item) != _names(first) for item in found):
            names = [_keyword(path) for path in first.inputs]
            raise InputError(
                f"{self._origin}: not every example has a label and the inputs {names}"
            )
        return Item(
            {path: joined([item.inputs[path] for item in found], join) for path in first.inputs},
            {role: joined([item.roles[role] for item in found], join) for role in first.roles},
        )

    def _check_label(self, item: Item) -> None:
        """The last part of (x, y, task) follows from y, and that of (x, y, index) never repeats."""
        labels = item.roles["label"]
        if not labels.ndim:
            raise InputError(f"{self._origin}: it has a single label; expected {FORMS}")
        if self._config.label or len(item.inputs) < 2 or labels.size != len(labels):
            return
        for (place, *inner), values in item.inputs.items():
            if inner or isinstance(place, str) or values.dtype.kind == "f":
                continue
            if values.size == len(labels) > 0:
                pairs = pd.DataFrame({"part": values.ravel(), "last": labels.ravel()})
                different = len(pairs.drop_duplicates())
                if different == pairs["part"].nunique() or pairs["last"].is_unique:
                    raise InputError(
                        f"{self._origin}: part {place + 1} of an example or its last part could "
                        f"be the label; {ASK}"
                    )

    def _labelled(self, item: Item) -> tuple[Inputs, Examples, dict[str, np.ndarray]]:
        inputs, roles = item.inputs, item.roles
        labels = roles["label"]
        aligned = all(each.shape[:1] == labels.shape[:1] for each in inputs.values())
        if aligned and labels.size == len(labels) and (absent := pd.isna(labels.ravel())).any():
            self._notices.append(note_unlabelled(int(absent.sum()), len(absent)))
            inputs = {path: values[~absent] for path, values in inputs.items()}
            roles = {role: values[~absent] for role, values in roles.items()}
        labels = as_labels(typed(roles["label"]), self._origin)
        inputs = self._without_indices(inputs, labels) if aligned else inputs
        if len(inputs) == 1 and (path := next(iter(inputs))) in [(name,) for name in INPUTS]:
            inputs = {(0,): inputs[path]}
        return inputs, Examples(np.empty(0), labels), roles

    def _without_indices(self, inputs: Inputs, labels: np.ndarray) -> Inputs:
        """The training examples decide, for keys and for the columns of a DataFrame."""
        if self._indices is None:
            self._indices = set()
            for path, column, name, values in self._columns(inputs):
                if "ids" not in self._config.keep and numbers_the_rows(name, values, labels):
                    self._indices.add((path, column))
                    self._notices.append(note_index(name))
        kept = {path: x for path, x in inputs.items() if (path, None) not in self._indices}
        for path, values in kept.items():
            if columns := [
                column for of, column in self._indices if of == path and column is not None
            ]:
                kept[path] = np.delete(values, columns, axis=1)
        return kept

    def _columns(self, inputs: Inputs) -> Iterator[tuple[Path, int | None, str, np.ndarray]]:
        for path, values in inputs.items():
            if values.dtype.kind not in "iuf":
                continue
            for column, name in enumerate(self._unpacker.frames.get(path, ())):
                yield path, column, name, values[:, column]
            if (keyword := _keyword(path)) and values.ndim == 1:
                yield path, None, keyword, values


def splits_of(given: object, origin: str) -> tuple[object, list[object]]:
    """Return the training split, and those that could give test examples, the likeliest first."""
    if not (isinstance(given, Mapping) and "train" in given):
        return given, []
    tests = [given[word] for word in TEST_WORDS if word in given]
    if not tests and (others := [key for key in given if key != "train"]):
        raise InputError(f"{origin}: has the key {others[0]!r}; expected {FORMS}")
    return given["train"], tests


def _names(item: Item) -> object:
    return item.inputs.keys(), item.roles.keys()


def _undrawn(split: object) -> object:
    return undrawn(split) if isinstance(split, DataLoader) else split


def _keyword(path: Path) -> str | None:
    return path[0] if isinstance(path[0], str) else None


def _lie_in_unit_range(examples: Examples) -> bool:
    """Recognise images as ``ToTensor`` leaves them, so that ε is measured in pixel values."""
    x = examples.inputs
    return x.ndim == 4 and x.shape[1] in (1, 3) and x.min() >= 0 and x.max() <= 1


def _is_pair(split: object) -> bool:
    """Tell ``(x, y)`` from a list of examples, which would be longer."""
    return isinstance(split, tuple | list) and 2 <= len(split) <= 8
