"""The geometric median by smoothed Weiszfeld steps (Pillutla et al., 2022)."""

import torch
from torch import Tensor

from accum.defences.base import Defence
from accum.defences.clipping import lengths


class GeometricMedian(Defence):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        centre = torch.zeros_like(updates[0])
        for _ in range(self.config.iterations):
            closeness = 1 / lengths(updates - centre).clamp_min(self.config.smoothing)
            centre = (closeness / closeness.sum()).to(updates.dtype) @ updates
        return centre
