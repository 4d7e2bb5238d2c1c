"""Clipping and Gaussian noise, as in DP-FedAvg (McMahan et al., 2018), with no accounting."""

import torch
from torch import Tensor

from accum.defences.base import Context, Defence
from accum.defences.calibration import calibration_batches, upper_threshold
from accum.defences.clipping import clipped, lengths


class Noise(Defence):
    per_client = stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.radius = self.config.radius or upper_threshold(
            torch.cat([*map(lengths, context.clean_updates(calibration_batches(context)))]),
            self.config.false_alarm_rate,
        )

    def clip_clients(self, updates: Tensor) -> Tensor:
        return clipped(updates, self.radius)

    def aggregate(self, updates: Tensor) -> Tensor:
        (clients, size), z = updates.shape, self.config.noise_multiplier
        deviation = ((clients / size) ** 0.5 if z is None else z) * self.radius / clients
        # Drawn on the CPU, so that every device gets the same noise.
        return updates.mean(0) + deviation * torch.randn(size, dtype=updates.dtype).to(updates)
