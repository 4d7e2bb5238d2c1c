"""Gradient clipping, after aggregation or for each client before it."""

import torch
from torch import Tensor

from accum.defences.base import Context, Defence, calibration_batches, upper_threshold


def lengths(updates: Tensor, norm: str = "l2") -> Tensor:
    """Norms along the last axis, in float64 since a huge update's ℓ2 norm overflows float32."""
    order = 2 if norm == "l2" else torch.inf
    return torch.linalg.vector_norm(updates, order, dim=-1, dtype=torch.float64)


def clipped(updates: Tensor, bound: Tensor | float, norm: str = "l2") -> Tensor:
    """Rescale along the last axis to at most ``bound``. ℓ∞ rescales too; it does not clamp."""
    return updates * (bound / lengths(updates, norm)[..., None]).clamp(max=1).to(updates.dtype)


class Clipping(Defence):
    """x ← x·min(1, η/‖x‖), for the round's update or for each client's."""

    stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.per_client = self.config.per_client

    def clip(self, update: Tensor) -> Tensor:
        """After per-client clipping the mean is within the bound, and this leaves it alone."""
        config = self.config
        norm = (
            config.trigger_norm if config.trigger_norm and self.round._is_trigger else config.norm
        )
        return clipped(update, config.bound, norm)

    def clip_clients(self, updates: Tensor) -> Tensor:
        return self.clip(updates) if self.per_client else updates


class Noise(Defence):
    """Clipping and Gaussian noise, as in DP-FedAvg (McMahan et al., 2018), with no accounting.

    The mean of the n updates, each clipped to the norm C, plus noise of the deviation z·C/n.
    """

    per_client = stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.radius = self.config.radius or upper_threshold(
            context._once(lambda: self._clean_lengths(context)), self.config.false_alarm_rate
        )

    def _clean_lengths(self, context: Context) -> Tensor:
        return torch.cat([*map(lengths, context.clean_updates(calibration_batches(context)))])

    def clip_clients(self, updates: Tensor) -> Tensor:
        return clipped(updates, self.radius)

    def aggregate(self, updates: Tensor) -> Tensor:
        (clients, size), z = updates.shape, self.config.noise_multiplier
        deviation = ((clients / size) ** 0.5 if z is None else z) * self.radius / clients
        return updates.mean(0) + deviation * torch.randn_like(updates[0])
