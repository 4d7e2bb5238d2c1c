"""The field's Byzantine attacks, which poison every round alike."""

import torch

from accum.attacks.base import Attack
from accum.attacks.crafting.alignment import unit
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch

# MERGED A Little Is Enough (Baruch et al., 2019).


class Alie(Attack):
    def poison(self, view: View) -> Sent:
        honest = honest_or_own(view)
        spread = honest.std(0) if len(honest) > 1 else 0.0
        return honest.mean(0) + self.config.strength * spread


# MERGED Inner-product manipulation (Xie et al., 2019).


class Ipm(Attack):
    def poison(self, view: View) -> Sent:
        return -self.config.strength * honest_or_own(view).mean(0)


# MERGED The Min-Max attack (Shejwalkar and Houmansadr, 2021).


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


# MERGED Each malicious client sends the negative of its own update.


class SignFlip(Attack):
    def poison(self, view: View) -> Sent:
        return -self.config.strength * view.own()


# MERGED Each malicious client trains on the label C − 1 − y.


class LabelFlip(Attack):
    def poison(self, view: View) -> Sent:
        last = self.knowledge.classes - 1
        return self.config.strength * view.own(lambda batch: Batch(batch.x, last - batch.y))
