"""Data that is already in Python: what ``data.factory`` returns, or ``data=`` gives."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset

from accum.config.victim import DataConfig
from accum.data.dataset import Examples, Source, check_size
from accum.data.files import TEST_WORDS
from accum.data.images.arrays import as_labels, image_source
from accum.data.kinds import IMAGES
from accum.data.values import Arrays, value_source
from accum.errors import InputError
from accum.plugins import describe

FORMS = "a Dataset, a pair (x, y), or a dict of these under `train` and `test`"
LABELS = ("labels", "label", "y", "target")
# Alone, these only name the example, and the model may call its argument otherwise.
INPUTS = ("x", "input", "inputs", "image", "images", "img", "features", "data")
Item = tuple[list[tuple[str | None, Any]], Any]
"""The model's arguments and the label, of one example or of many."""


def read_object(given: object, config: DataConfig, origin: str) -> Source:
    """A dataset is read once, so a random transform gives each example one form."""
    splits = [given]
    if isinstance(given, Mapping) and "train" in given:
        test = next((word for word in TEST_WORDS if word in given), None)
        if test is None and (others := [key for key in given if key != "train"]):
            raise InputError(f"{origin}: has the key {others[0]!r}; expected {FORMS}")
        splits = [given["train"], *([given[test]] if test else [])]
    reader = _Reader(config, origin)
    sets = [reader.read(split) for split in splits]
    if reader.pictures or config.kind == "images":
        if len(sets[0][0]) > 1:
            raise InputError(f"{origin}: images must be the only input, or be made tensors")
        return image_source([replace(rest, inputs=arrays[0][1]) for arrays, rest in sets], origin)
    source = value_source(sets, origin)
    is_images = config.kind is None and all(map(_lie_in_unit_range, source.sets))
    plain = [part.name for part in source.kind.parts] == [None] and not source.kind.has_integers
    return replace(source, kind=IMAGES) if is_images and plain else source


def _lie_in_unit_range(examples: Examples) -> bool:
    """As ``ToTensor`` leaves images. They reach the model unchanged, and ε is then of a pixel."""
    x = examples.inputs
    return x.ndim == 4 and x.shape[1] in (1, 3) and x.min() >= 0 and x.max() <= 1


class _Reader:
    def __init__(self, config: DataConfig, origin: str) -> None:
        self._labels, self._origin = (config.label,) if config.label else LABELS, origin
        self._ignored, self._size = config.ignore, config.resize
        self.pictures = False
        """Whether the inputs were PIL images."""

    def read(self, split: Any) -> tuple[Arrays, Examples]:
        try:
            if isinstance(split, DataLoader):
                inputs, labels = self._joined(map(self._item, split), np.concatenate)
            elif isinstance(split, Mapping) or _is_pair(split):
                inputs, labels = self._item(split)
            else:
                inputs, labels = self._joined(map(self._item, self._examples(split)), np.stack)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self._origin}: reading it failed: {describe(error)}") from None
        if not labels.ndim:
            raise InputError(f"{self._origin}: it has a single label; expected {FORMS}")
        return inputs, Examples(np.empty(0), as_labels(labels, self._origin))

    def _examples(self, split: Any) -> Iterator[Any]:
        indexed = hasattr(split, "__getitem__") and hasattr(split, "__len__")
        if isinstance(split, str | bytes | np.ndarray | torch.Tensor) or hasattr(split, "iloc"):
            indexed = False
        elif isinstance(split, IterableDataset | Iterator):
            return iter(split)
        if not indexed:
            raise InputError(f"{self._origin}: expected {FORMS}, not {type(split).__name__}")
        return (split[index] for index in range(len(split)))

    def _item(self, item: Any) -> Item:
        if isinstance(item, Mapping):
            if (key := next((key for key in self._labels if key in item), None)) is None:
                raise InputError(
                    f"{self._origin}: none of the keys {list(item)} is known to hold the label; "
                    "name it in data.label"
                )
            item = {name: item[name] for name in item if name != key}, item[key]
        if not isinstance(item, tuple | list) or len(item) < 2:
            raise InputError(
                f"{self._origin}: an example must be (x, y) or a dict, not {type(item).__name__}"
            )
        *given, label = item
        inputs: list[tuple[str | None, Any]] = [(None, x) for x in given]
        if len(given) == 1 and isinstance(given[0], Mapping):
            inputs = [(name, x) for name, x in given[0].items() if name not in self._ignored]
            if len(inputs) == 1 and inputs[0][0] in INPUTS:
                inputs = [(None, inputs[0][1])]
        return [(name, self._array(x)) for name, x in inputs], self._array(label)

    def _array(self, values: Any) -> np.ndarray:
        if isinstance(values, Image.Image):
            self.pictures = True
            image = values.convert("L" if values.mode in ("1", "L") else "RGB")
            if self._size:
                image = image.resize(self._size[::-1], Image.Resampling.BILINEAR)
            return np.asarray(image)
        if isinstance(values, torch.Tensor):
            values = values.detach().cpu()
            return (values.float() if values.is_floating_point() else values).numpy()
        if hasattr(values, "toarray"):  # a sparse matrix
            check_size(8 * int(np.prod(values.shape)), f"{self._origin}: its matrix", "reduce it")
            return values.toarray()
        if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
            return self._stacked([*map(self._array, values)], np.stack)
        array = np.asarray(values)
        return np.array(array.tolist()) if array.dtype == object else array

    def _joined(self, items: Iterable[Item], join: Any) -> Item:
        found, size = [], 0
        for item in items:
            found.append(item)
            size += sum(array.nbytes for _, array in item[0])
            if len(found) % 256 == 0:
                check_size(size, f"{self._origin}: its examples so far", "give fewer")
        if not found:
            raise InputError(f"{self._origin}: holds no examples")
        names = [name for name, _ in found[0][0]]
        if any([name for name, _ in inputs] != names for inputs, _ in found):
            raise InputError(f"{self._origin}: not every example has the inputs {names}")
        columns = [[inputs[n][1] for inputs, _ in found] for n in range(len(names))]
        *arrays, labels = (self._stacked(c, join) for c in (*columns, [y for _, y in found]))
        return list(zip(names, arrays, strict=True)), labels

    def _stacked(self, arrays: Sequence[np.ndarray], join: Any) -> np.ndarray:
        try:
            return join(arrays)
        except ValueError:
            shapes = list(dict.fromkeys(array.shape for array in arrays))[:2]
            advice = "set data.resize" if self.pictures else "pad or cut them to one shape"
            raise InputError(
                f"{self._origin}: its examples differ in shape, as {shapes} do; {advice}"
            ) from None


def _is_pair(split: object) -> bool:
    """As opposed to a list of examples, of which there would be more."""
    return isinstance(split, tuple | list) and 2 <= len(split) <= 8
