"""Rules that change the clients' updates before an aggregator gets them.

The notation is that of ``aggregators``.
"""

import torch
from torch import Tensor

from accum.defences.aggregators import distances
from accum.defences.base import Defence, Tolerant
from accum.defences.clipping import clipped, lengths
from accum.models.reads import chosen


class NearestNeighbourMixing(Tolerant):
    """Nearest-neighbour mixing (Allouah et al., 2023).

    x_i ← Σx_j / (n − f), where j runs over the n − f updates nearest to x_i, itself included.
    """

    def preaggregate(self, updates: Tensor) -> Tensor:
        nearest = distances(updates).argsort(dim=1, stable=True)[:, : len(updates) - self.tolerated]
        return torch.stack([updates[rows].mean(0) for rows in nearest])


class AdaptiveClipping(Tolerant):
    """Adaptive robust clipping (Allouah et al., 2025).

    x_i ← clip(x_i, c), where c is the (k + 1)-th largest norm and k = ⌊2f(n − f)/n⌋.
    """

    def preaggregate(self, updates: Tensor) -> Tensor:
        count, sizes = len(updates), lengths(updates)
        bound = sizes.sort(descending=True).values[
            2 * self.tolerated * (count - self.tolerated) // count
        ]
        self.discards = (sizes > bound).sum()
        return chosen(bound != 0, clipped(updates, bound), 0 * updates)


class Bucketing(Defence):
    """Bucketing (Karimireddy et al., 2022).

    The updates are shuffled, and each group of s becomes its mean, which leaves ⌈n/s⌉.
    """

    per_client = stateless = True

    def preaggregate(self, updates: Tensor) -> Tensor:
        shuffled = updates[torch.randperm(len(updates)).to(updates.device)]
        return torch.stack([group.mean(0) for group in shuffled.split(self.config.bucket)])
