"""What kind of input a dataset holds, which is all that the rest needs to know of its source."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

SMALLEST_SIDE = 8  # of what a convolutional network is chosen for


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
    """Of values. Several lie side by side in one row, so that a batch is always one tensor."""

    @property
    def has_pictures(self) -> bool:
        return self.name == "images"

    @property
    def in_unit_range(self) -> bool:
        """As the online attacker's budget needs."""
        return self.name != "values"

    @property
    def has_integers(self) -> bool:
        return any(not part.dtype.is_floating_point for part in self.parts)

    def default_model(self, shape: tuple[int, ...]) -> str:
        planes = len(shape) == 3 and min(shape[1:]) >= SMALLEST_SIDE
        return "small-cnn" if self.has_pictures or planes else "mlp"

    def arguments(self, x: Tensor, floats: bool = False) -> tuple[list[Tensor], dict[str, Tensor]]:
        """What the model is called with. A batch holds even integers as floats, exactly, and
        ``floats`` leaves them so for a model that takes no others."""
        if not self.parts:
            return [x], {}
        sizes = [math.prod(part.shape) for part in self.parts]
        pieces = [x] if len(sizes) == 1 else x.split(sizes, 1)
        positional, named = [], {}
        for part, piece in zip(self.parts, pieces, strict=True):
            piece = piece.reshape(len(x), *part.shape)
            if not (floats or part.dtype.is_floating_point):
                piece = piece.to(part.dtype)
            elif self.has_integers:  # whose rows may be in double precision
                piece = piece.float()
            if part.name is None:
                positional.append(piece)
            else:
                named[part.name] = piece
        return positional, named


IMAGES, TABLE = InputKind("images"), InputKind("table")
