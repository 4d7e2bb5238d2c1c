"""The coordinate-wise median (Yin et al., 2018)."""

from torch import Tensor

from accum.defences.base import Defence
from accum.defences.trimmed_mean import trimmed_mean


class Median(Defence):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, (len(updates) - 1) // 2)
