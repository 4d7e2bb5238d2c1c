"""Sorts each coordinate of the clients' updates. An attacker asks for that dozens of times a round.

A library's sort takes one short column at a time. A sorting network compares whole rows.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

MOST_ROWS = 16  # beyond this, its n·log²n comparisons are slower


def sorted_columns(updates: Tensor, trim: int = 0) -> Tensor:
    """With NaN last, and without the first and the last ``trim`` rows."""
    kept = slice(trim, len(updates) - trim)
    if not updates.is_cpu:
        return updates.sort(0).values[kept]
    values = updates.detach().numpy()
    if len(values) > MOST_ROWS:  # NumPy keeps no indices, and is several times as fast as PyTorch
        return torch.from_numpy(np.sort(values, axis=0)[kept])
    rows = list(values)
    for low, high in _network(len(rows)):
        rows[low], rows[high] = np.fmin(rows[low], rows[high]), np.maximum(rows[low], rows[high])
    return torch.from_numpy(np.stack(rows[kept]))


@cache
def _network(count: int) -> list[tuple[int, int]]:
    """The pairs of Batcher's odd-even merge sort, which merges runs of twice the length in turn."""
    powers = [2**n for n in range((count - 1).bit_length())]
    return [
        (low, low + gap)
        for run in powers
        for gap in reversed(powers[: run.bit_length()])
        for first in range(gap % run, count - gap, 2 * gap)
        for low in range(first, min(first + gap, count - gap))
        if low // (2 * run) == (low + gap) // (2 * run)
    ]
