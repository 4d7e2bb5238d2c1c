"""The Min-Max attack (Shejwalkar and Houmansadr, 2021)."""

import torch

from accum.attacks.alignment import unit
from accum.attacks.base import Attack
from accum.attacks.forging import honest_or_own
from accum.attacks.view import Sent, View


class MinMax(Attack):
    def poison(self, view: View) -> Sent:
        """μ − γ·p, with the largest γ that leaves it within the diameter of each honest update."""
        honest = honest_or_own(view)
        mean = honest.mean(0)
        direction, offsets = unit(mean), mean - honest
        # The larger root of ‖offset − γ·p‖² = diameter², for each honest update.
        along = offsets @ direction
        room = torch.cdist(honest, honest).max().square() - offsets.square().sum(1)
        gamma = (along + (along.square() + room).clamp(min=0).sqrt()).min()
        return mean - self.config.strength * gamma * direction
