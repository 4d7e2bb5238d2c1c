"""The coordinate-wise trimmed mean (Yin et al., 2018)."""

import numpy as np
import torch
from torch import Tensor

from accum.defences.base import Tolerant


def trimmed_mean(updates: Tensor, trim: int) -> Tensor:
    """Each coordinate's mean without its ``trim`` smallest and ``trim`` largest values."""
    if updates.device.type == "cpu":  # NumPy keeps no indices, and is several times as fast
        ordered = torch.from_numpy(np.sort(updates.detach().numpy(), axis=0))
    else:
        ordered = updates.sort(0).values
    return ordered[trim : len(updates) - trim].mean(0)


class TrimmedMean(Tolerant):
    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, self.tolerated)
