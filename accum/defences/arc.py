"""Adaptive robust clipping (Allouah et al., 2025)."""

from torch import Tensor

from accum.defences.base import Tolerant
from accum.defences.clipping import clipped, lengths


class AdaptiveClipping(Tolerant):
    def preaggregate(self, updates: Tensor) -> Tensor:
        count, sizes = len(updates), lengths(updates)
        bound = sizes.sort(descending=True).values[
            2 * self.tolerated * (count - self.tolerated) // count
        ]
        self.discards = int((sizes > bound).sum())
        return clipped(updates, bound) if bound else 0 * updates
