"""Robust aggregation: Yin et al. (2018) and Blanchard et al. (2017)."""

import torch
from torch import Tensor

from accum.defences.base import Context, Defence


def trimmed_mean(updates: Tensor, trim: int) -> Tensor:
    """Each coordinate's mean without its ``trim`` smallest and ``trim`` largest values."""
    return updates.sort(0).values[trim : len(updates) - trim].mean(0)


def multi_krum(updates: Tensor, tolerated: int) -> Tensor:
    """The mean of the n − f updates that lie closest to their n − f − 2 nearest neighbours."""
    count = len(updates)
    distances = torch.cdist(updates, updates, compute_mode="donot_use_mm_for_euclid_dist")
    nearest = distances.square().sort(1).values[:, 1 : count - tolerated - 1]
    return updates[nearest.sum(1).argsort(stable=True)[: count - tolerated]].mean(0)


class Median(Defence):
    per_client = True

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, (len(updates) - 1) // 2)


class TrimmedMean(Defence):
    per_client = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.tolerated = context.tolerated

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, self.tolerated)


class MultiKrum(Defence):
    per_client = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.discards = context.tolerated

    def aggregate(self, updates: Tensor) -> Tensor:
        return multi_krum(updates, self.discards)
