"""Rules that change the clients' updates before an aggregator gets them."""

import torch
from torch import Tensor

from accum.defences.aggregators import distances
from accum.defences.base import Defence, Tolerant
from accum.defences.clipping import clipped, lengths

# MERGED Nearest-neighbour mixing (Allouah et al., 2023).


class NearestNeighbourMixing(Tolerant):
    def preaggregate(self, updates: Tensor) -> Tensor:
        nearest = distances(updates).argsort(dim=1, stable=True)[:, : len(updates) - self.tolerated]
        return torch.stack([updates[rows].mean(0) for rows in nearest])


# MERGED Adaptive robust clipping (Allouah et al., 2025).


class AdaptiveClipping(Tolerant):
    def preaggregate(self, updates: Tensor) -> Tensor:
        count, sizes = len(updates), lengths(updates)
        bound = sizes.sort(descending=True).values[
            2 * self.tolerated * (count - self.tolerated) // count
        ]
        self.discards = int((sizes > bound).sum())
        return clipped(updates, bound) if bound else 0 * updates


# MERGED Bucketing (Karimireddy et al., 2022).


class Bucketing(Defence):
    per_client = stateless = True

    def preaggregate(self, updates: Tensor) -> Tensor:
        shuffled = updates[torch.randperm(len(updates)).to(updates.device)]
        return torch.stack([group.mean(0) for group in shuffled.split(self.config.bucket)])
