"""Describe the kind of input that a dataset holds, whatever it was read from."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

SMALLEST_SIDE = 8  # of what a convolutional network is chosen for
Path = tuple[int | str, ...]
"""An argument's place or keyword, and then the places or keys inside it."""


class Part(NamedTuple):
    """One argument of the model. It is a keyword if it has a name."""

    name: str | None
    shape: tuple[int, ...]
    dtype: torch.dtype


@dataclass(frozen=True)
class InputKind:
    """``images`` and a ``table`` lie in [0, 1]. ``values`` are as the user gave them."""

    name: Literal["images", "table", "values"]
    parts: tuple[Part, ...] = ()
    """The arguments that values form. They lie side by side in one row, so a batch is one
    tensor."""
    paths: tuple[Path, ...] = ()
    """Where each part belongs, if an argument is a tuple or a dict of them."""

    @property
    def has_pictures(self) -> bool:
        return self.name == "images"

    @property
    def in_unit_range(self) -> bool:
        """Whether the inputs lie in [0, 1], which the online attacker's budget needs."""
        return self.name != "values"

    @property
    def has_integers(self) -> bool:
        return any(not part.dtype.is_floating_point for part in self.parts)

    @property
    def may_hold_the_label(self) -> bool:
        """Whether one of several unnamed parts is a whole number, as y is in (x, y, task)."""
        single = (p for p in self.parts if p.name is None and math.prod(p.shape) == 1)
        flat = len(self.parts) > 1 and not self.paths
        return flat and any(not part.dtype.is_floating_point for part in single)

    def default_model(self, shape: tuple[int, ...]) -> str:
        planes = len(shape) == 3 and min(shape[1:]) >= SMALLEST_SIDE
        return "small-cnn" if self.has_pictures or planes else "mlp"

    def arguments(
        self, x: Tensor, floats: bool = False, precision: torch.dtype | None = None
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return the model's arguments and keywords. A batch holds even integers as floats,
        exactly, and ``floats`` leaves them so for a model that takes only floats."""
        if not self.parts:
            return [x.to(precision)], {}
        sizes = [math.prod(part.shape) for part in self.parts]
        pieces = [x] if len(sizes) == 1 else x.split(sizes, 1)
        paths = self.paths or [(part.name or place,) for place, part in enumerate(self.parts)]
        found = []
        for part, piece in zip(self.parts, pieces, strict=True):
            piece = piece.reshape(len(x), *part.shape)
            if not (floats or part.dtype.is_floating_point):
                piece = piece.to(part.dtype)
            elif precision or self.has_integers:  # whose rows may be in double precision
                piece = piece.to(precision or torch.float32)
            found.append(piece)
        nested = _nested(list(zip(paths, found, strict=True)))
        return ([], nested) if isinstance(nested, dict) else (list(nested), {})


def _nested(leaves: list[tuple[Path, Tensor]]) -> Any:
    if not leaves[0][0]:
        return leaves[0][1]
    inner: dict[int | str, list[tuple[Path, Tensor]]] = {}
    for path, leaf in leaves:
        inner.setdefault(path[0], []).append((path[1:], leaf))
    parts = {key: _nested(each) for key, each in inner.items()}
    return parts if isinstance(leaves[0][0][0], str) else tuple(parts.values())


IMAGES, TABLE = InputKind("images"), InputKind("table")
