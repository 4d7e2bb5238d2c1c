"""One example from Python, or a batch of them, taken apart into arrays."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from PIL import Image

from accum.config.victim import DataConfig
from accum.data.dataset import check_size
from accum.data.kinds import Path
from accum.data.tables.cells import folded
from accum.errors import InputError

LABELS = ("labels", "label", "y", "target", "class")
ROLES = ("label", "client", "order", "group")


class Item(NamedTuple):
    inputs: dict[Path, np.ndarray]
    """The inputs, by their place among the model's arguments."""
    roles: dict[str, np.ndarray]
    """The label, the client, the time and the group, as far as the item has them."""


class Unpacker:
    """The parts of a tuple are named 1, 2 and so on, as the columns of a table with no header."""

    def __init__(self, config: DataConfig, origin: str) -> None:
        self._config, self._origin = config, origin
        self._ignored = set(map(folded, config.ignore))
        self.pictures = False
        """Whether the inputs were PIL images."""
        self.order: tuple[str, ...] = ()
        """The labels' categories, if they have any."""
        self.names: list[str] = []
        """The names of the latest item's parts."""
        self.frames: dict[Path, list[str]] = {}
        """The columns of each input that was a DataFrame."""

    def item(self, given: Any, batched: bool) -> Item:
        if isinstance(given, pd.DataFrame):
            given = (given,)
        elif isinstance(given, Mapping):
            given = (dict(given),)
        elif not isinstance(given, tuple | list) or len(given) < 2:
            raise InputError(
                f"{self._origin}: an example must be (x, y) or a dict, not {type(given).__name__}"
            )
        parts, roles = self._roles({str(place): part for place, part in enumerate(given, 1)})
        if (categories := _categories(roles.get("label"))) and not self.order:
            self.order = categories
        roles = {role: cells(part) for role, part in roles.items()}
        count = len(roles["label"]) if batched and np.ndim(roles.get("label", 0)) else None
        arguments = parts[0] if len(parts) == 1 and isinstance(parts[0], Mapping) else parts
        return Item(dict(self._leaves(arguments, (), count)), roles)

    def _roles(self, parts: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Return the model's arguments, and the other parts by their role. A name is looked for
        among the keys and the columns first."""
        named = [part for part in parts.values() if isinstance(part, Mapping | pd.DataFrame)]
        keys = {_folded(name): (part, name) for part in named for name in part}
        places = parts if len(parts) > 1 else {}
        roles, left_out = {}, set(self._ignored & keys.keys())
        taken = set(self._ignored - left_out)
        for role in ROLES:
            stated = getattr(self._config, role)
            names = [folded(stated)] if stated else LABELS * (role == "label" and not places)
            name = next((name for name in names if name in keys or name in places), None)
            if name in keys and not (role == "label" and name in places):
                roles[role] = keys[name][0][keys[name][1]]
                # As in a table's file, a column of numbers can be both a group and an input.
                if not (role == "group" and _is_numeric_column(roles[role], keys[name][0])):
                    left_out.add(name)
            elif name:
                roles[role] = places[name]
                taken.add(name)
            # The label of (x, y) is y, whatever a config calls that column.
            unplaced = len(places) == 2 and name not in places
            if role == "label" and places and (unplaced or not stated):
                roles[role] = places[last := str(len(places))]
                taken.add(last)

        def rest(part: Any) -> Any:
            if not isinstance(part, Mapping | pd.DataFrame):
                return part
            left = [name for name in part if _folded(name) not in left_out]
            return part[left] if isinstance(part, pd.DataFrame) else {n: part[n] for n in left}

        self.names = [*(str(name) for _, name in keys.values()), *places]
        return [rest(p) for place, p in parts.items() if not (places and place in taken)], roles

    def _leaves(self, parts: Any, path: Path, count: int | None) -> Iterator[tuple[Path, Any]]:
        for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            if isinstance(part, Mapping) or _holds_arguments(part, count):
                yield from self._leaves(part, (*path, key), count)
                continue
            if isinstance(part, pd.DataFrame):
                self.frames[*path, key] = [*map(str, part.columns)]
            yield (*path, key), self._array(part)

    def _array(self, values: Any) -> np.ndarray:
        if isinstance(values, Image.Image):
            self.pictures = True
            image = values.convert("L" if values.mode in ("1", "L") else "RGB")
            if size := self._config.resize:
                image = image.resize(size[::-1], Image.Resampling.BILINEAR)
            return np.asarray(image)
        if hasattr(values, "toarray"):  # a sparse matrix
            check_size(8 * int(np.prod(values.shape)), f"{self._origin}: its matrix", "reduce it")
            return values.toarray()
        if isinstance(values, list | tuple) and values and not np.isscalar(values[0]):
            return self.joined([*map(self._array, values)], np.stack)
        return typed(cells(values))

    def joined(self, arrays: Sequence[np.ndarray], join: Any) -> np.ndarray:
        try:
            return join(arrays)
        except ValueError:
            shapes = list(dict.fromkeys(array.shape for array in arrays))[:2]
            advice = "set data.resize" if self.pictures else "pad or cut them to one shape"
            raise InputError(
                f"{self._origin}: its examples differ in shape, as {shapes} do; {advice}"
            ) from None


@lru_cache(maxsize=1024)
def _folded(name: object) -> str:
    return folded(str(name))


def _is_numeric_column(values: Any, whole: Any) -> bool:
    return isinstance(whole, pd.DataFrame) and values.dtype.kind in "iufb"


def typed(array: np.ndarray) -> np.ndarray:
    return np.array(array.tolist()) if array.dtype == object else array


def cells(values: Any) -> np.ndarray:
    if not isinstance(values, torch.Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _categories(labels: Any) -> tuple[str, ...]:
    """Return the categories of a pandas ``Categorical``, unless they are numbers, which are
    sorted."""
    is_frame = isinstance(labels, pd.DataFrame)
    kind = labels.dtypes.iloc[0] if is_frame else getattr(labels, "dtype", None)
    if not isinstance(kind, pd.CategoricalDtype) or kind.categories.dtype.kind in "iufb":
        return ()
    return tuple(map(str, kind.categories))


def _holds_arguments(part: Any, count: int | None) -> bool:
    """Tell several arguments from the rows of one array. ``count`` is the size of a batch."""
    if not isinstance(part, tuple | list) or not part:
        return False
    if count is not None:
        return len(part) != count and all(_length(each) == count for each in part)
    shapes = {getattr(each, "shape", ()) for each in part}
    return shapes != {()} and (isinstance(part, tuple) or len(shapes) > 1)


def _length(values: Any) -> int | None:
    return next(iter(getattr(values, "shape", ())), None)
