"""Ways to decide on a tensor's value without making a GPU wait.

Python runs ahead of a GPU until it reads a value from it, as ``float``, ``if`` and a boolean index
do. On the CPU a read is free, and lets a loop end early. Each helper gives the same result on both.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.metrics import Metric
from accum.models.scoring import ACCURACY, Score, score, unread_score


def read(*scalars: Tensor) -> list[float]:
    """Read all the values from the device at once."""
    return torch.stack([scalar.detach().double() for scalar in scalars]).tolist() if scalars else []


def known(flag: Tensor) -> bool:
    """Whether the flag is true and free to read. False says nothing, so it may only save work."""
    return flag.is_cpu and bool(flag)


def chosen(flag: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """``if_true`` if the single flag is true, and otherwise ``if_false``."""
    if flag.is_cpu:
        return if_true if flag else if_false
    return if_true.where(flag, if_false)


def first_true(flags: Iterable[Tensor]) -> int | None:
    """The first true flag's index, in one read at most. On the CPU later flags are never made."""
    made: list[Tensor] = []
    for flag in flags:
        if known(flag):
            return len(made)
        made.append(flag)
    values = read(*made)
    return values.index(1) if 1 in values else None


@dataclass(frozen=True)
class Scorer:
    """``scoring.score`` by one metric, in one read or in none."""

    metric: Metric = ACCURACY

    def __call__(self, model: nn.Module, batch: Batch) -> Score:
        return score(model, batch, self.metric)

    def unread(self, model: nn.Module, batch: Batch) -> Tensor:
        return unread_score(model, batch, self.metric)

    def accuracy(self, model: nn.Module, batch: Batch) -> Tensor:
        return self.unread(model, batch)[0]
