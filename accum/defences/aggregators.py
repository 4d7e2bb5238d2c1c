"""Robust rules that make one update of the clients' updates."""

import numpy as np
import torch
from torch import Tensor

from accum.defences.base import Context, Defence, Tolerant, Trusting
from accum.defences.calibration import calibration_batches, upper_threshold
from accum.defences.clipping import clipped, lengths

# MERGED The coordinate-wise trimmed mean (Yin et al., 2018).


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


# MERGED The coordinate-wise median (Yin et al., 2018).


class Median(Defence):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, (len(updates) - 1) // 2)


# MERGED Multi-Krum (Blanchard et al., 2017).


def distances(updates: Tensor) -> Tensor:
    return torch.cdist(updates, updates, compute_mode="donot_use_mm_for_euclid_dist")


class MultiKrum(Tolerant):
    def aggregate(self, updates: Tensor) -> Tensor:
        """The mean of the n − f updates that lie closest to their n − f − 2 nearest neighbours."""
        kept, self.discards = len(updates) - self.tolerated, self.tolerated
        nearest = distances(updates).square().sort(1).values[:, 1 : kept - 1]
        return updates[nearest.sum(1).argsort(stable=True)[:kept]].mean(0)


# MERGED The geometric median by smoothed Weiszfeld steps (Pillutla et al., 2022).


class GeometricMedian(Defence):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        centre = torch.zeros_like(updates[0])
        for _ in range(self.config.iterations):
            closeness = 1 / lengths(updates - centre).clamp_min(self.config.smoothing)
            centre = (closeness / closeness.sum()).to(updates.dtype) @ updates
        return centre


# MERGED Centered clipping (Karimireddy et al., 2021).


class CenteredClipping(Defence):
    per_client = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.centre: Tensor | float = 0.0
        self.radius = self.config.radius or self._calibrated(context)

    def _calibrated(self, context: Context) -> float:
        """With nothing clipped, the centre is the last round's mean."""
        centre, found = self.centre, []
        for updates in context.clean_updates(calibration_batches(context)):
            found.append(lengths(updates - centre))
            centre = updates.mean(0)
        return upper_threshold(torch.cat(found), self.config.false_alarm_rate)

    def aggregate(self, updates: Tensor) -> Tensor:
        offsets = updates - self.centre
        self.discards = int((lengths(offsets) > self.radius).sum())
        self.centre = centre = self.centre + clipped(offsets, self.radius).mean(0)
        return centre


# MERGED FLTrust (Cao et al., 2021).


class FLTrust(Trusting):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor | None:
        own = self.round.update_on(self.trusted)
        units = (updates / lengths(updates)[:, None].to(updates.dtype)).nan_to_num(0, 0, 0)
        trust = (units @ own).clamp(min=0)  # the cosines, but for a factor that cancels
        self.discards = int((trust == 0).sum())
        return own.norm() * (trust / trust.sum()) @ units if trust.any() else None
