"""Centered clipping (Karimireddy et al., 2021)."""

import torch
from torch import Tensor

from accum.defences.base import Context, Defence
from accum.defences.calibration import calibration_batches, upper_threshold
from accum.defences.clipping import clipped, lengths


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
