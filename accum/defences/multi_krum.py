"""Multi-Krum (Blanchard et al., 2017)."""

import torch
from torch import Tensor

from accum.defences.base import Tolerant


def distances(updates: Tensor) -> Tensor:
    return torch.cdist(updates, updates, compute_mode="donot_use_mm_for_euclid_dist")


class MultiKrum(Tolerant):
    def aggregate(self, updates: Tensor) -> Tensor:
        """The mean of the n − f updates that lie closest to their n − f − 2 nearest neighbours."""
        kept, self.discards = len(updates) - self.tolerated, self.tolerated
        nearest = distances(updates).square().sort(1).values[:, 1 : kept - 1]
        return updates[nearest.sum(1).argsort(stable=True)[:kept]].mean(0)
