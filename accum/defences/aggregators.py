"""Robust rules that make one update of the clients' updates.

There are n updates x_i, of which f may be malicious, and clip(x, c) = x·min(1, c/‖x‖).
"""

import numpy as np
import torch
from torch import Tensor

from accum.defences.base import (
    Context,
    Defence,
    Tolerant,
    Trusting,
    calibration_batches,
    upper_threshold,
)
from accum.defences.clipping import clipped, lengths


def trimmed_mean(updates: Tensor, trim: int) -> Tensor:
    """Each coordinate's mean without its ``trim`` smallest and ``trim`` largest values."""
    if updates.is_cpu:  # NumPy keeps no indices, and so sorts faster than PyTorch
        ordered = torch.from_numpy(np.sort(updates.detach().numpy(), axis=0))
    else:
        ordered = updates.sort(0).values
    return ordered[trim : len(updates) - trim].mean(0)


class TrimmedMean(Tolerant):
    """The coordinate-wise trimmed mean (Yin et al., 2018).

    In each coordinate, with the values sorted: (x_(f+1) + … + x_(n−f)) / (n − 2f).
    """

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, self.tolerated)


class Median(Defence):
    """The coordinate-wise median (Yin et al., 2018).

    In each coordinate: the middle value, or the mean of the middle two.
    """

    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        return trimmed_mean(updates, (len(updates) - 1) // 2)


def distances(updates: Tensor) -> Tensor:
    """The distances between rows. A matrix product would round small distances away."""
    count, pairs = len(updates), torch.pdist(updates.detach())
    rows, columns = torch.triu_indices(count, count, 1, device=updates.device)
    upper = pairs.new_zeros(count, count).index_put_((rows, columns), pairs)
    return upper + upper.T


class MultiKrum(Tolerant):
    """Multi-Krum (Blanchard et al., 2017).

    The mean of the n − f updates with the lowest s_i = Σ‖x_i − x_j‖², where j runs over the
    n − f − 2 nearest other updates.
    """

    def aggregate(self, updates: Tensor) -> Tensor:
        kept, self.discards = len(updates) - self.tolerated, self.tolerated
        nearest = distances(updates).square().sort(1).values[:, 1 : kept - 1]
        return updates[nearest.sum(1).argsort(stable=True)[:kept]].mean(0)


class GeometricMedian(Defence):
    """The geometric median by smoothed Weiszfeld steps (Pillutla et al., 2022).

    From z = 0, T times: z ← Σw_i·x_i / Σw_i, with w_i = 1/max(ν, ‖x_i − z‖).
    """

    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor:
        centre = torch.zeros_like(updates[0])
        for _ in range(self.config.iterations):
            closeness = 1 / lengths(updates - centre).clamp_min(self.config.smoothing)
            centre = (closeness / closeness.sum()).to(updates.dtype) @ updates
        return centre


class CenteredClipping(Defence):
    """Centered clipping (Karimireddy et al., 2021).

    v ← v + mean clip(x_i − v, τ), where v starts at 0 and lasts across rounds.
    """

    per_client = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.centre: Tensor | float = 0.0
        self.radius = self.config.radius or upper_threshold(
            context._once(lambda: self._clean_offsets(context)), self.config.false_alarm_rate
        )

    def _clean_offsets(self, context: Context) -> Tensor:
        """With nothing clipped, the centre is the last round's mean."""
        centre, found = self.centre, []
        for updates in context.clean_updates(calibration_batches(context)):
            found.append(lengths(updates - centre))
            centre = updates.mean(0)
        return torch.cat(found)

    def aggregate(self, updates: Tensor) -> Tensor:
        offsets = updates - self.centre
        self.discards = (lengths(offsets) > self.radius).sum()
        self.centre = centre = self.centre + clipped(offsets, self.radius).mean(0)
        return centre


class FLTrust(Trusting):
    """FLTrust (Cao et al., 2021).

    ‖g‖·Σt_i·(x_i/‖x_i‖) / Σt_i, with t_i = max(0, cos(x_i, g)), where g is the server's own update
    on its trusted examples. If every t_i is 0, the round is skipped.
    """

    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor | None:
        own = self.round.update_on(self.trusted)
        units = (updates / lengths(updates)[:, None].to(updates.dtype)).nan_to_num(0, 0, 0)
        trust = (units @ own).clamp(min=0)  # the cosines, but for a factor that cancels
        self.discards = (trust == 0).sum()
        return own.norm() * (trust / trust.sum()) @ units if self._goes_on(trust.any()) else None
