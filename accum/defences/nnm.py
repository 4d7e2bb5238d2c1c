"""Nearest-neighbour mixing (Allouah et al., 2023)."""

import torch
from torch import Tensor

from accum.defences.base import Tolerant
from accum.defences.multi_krum import distances


class NearestNeighbourMixing(Tolerant):
    def preaggregate(self, updates: Tensor) -> Tensor:
        nearest = distances(updates).argsort(dim=1, stable=True)[:, : len(updates) - self.tolerated]
        return torch.stack([updates[rows].mean(0) for rows in nearest])
