"""The field's Byzantine attacks, which poison every round alike.

μ and σ are the honest updates' mean and deviation in each coordinate, and s is ``attack.strength``.
"""

import torch

from accum.attacks.base import Attack
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.crafting.vectors import unit
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch


class Alie(Attack):
    """A Little Is Enough (Baruch et al., 2019): μ + s·σ."""

    def poison(self, view: View) -> Sent:
        honest = honest_or_own(view)
        spread = honest.std(0) if len(honest) > 1 else 0.0
        return honest.mean(0) + self.config.strength * spread


class Ipm(Attack):
    """Inner-product manipulation (Xie et al., 2019): −s·μ."""

    def poison(self, view: View) -> Sent:
        return -self.config.strength * honest_or_own(view).mean(0)


class MinMax(Attack):
    """Min-Max (Shejwalkar and Houmansadr, 2021): μ − s·γ·p, with p = μ/‖μ‖.

    γ is the largest that leaves μ − γ·p within the honest updates' diameter of each of them.
    """

    def poison(self, view: View) -> Sent:
        honest = honest_or_own(view)
        mean = honest.mean(0)
        direction, offsets = unit(mean), mean - honest
        # The larger root of ‖offset − γ·p‖² = diameter², for each honest update.
        along = offsets @ direction
        room = torch.cdist(honest, honest).max().square() - offsets.square().sum(1)
        gamma = (along + (along.square() + room).clamp(min=0).sqrt()).min()
        return mean - self.config.strength * gamma * direction


class SignFlip(Attack):
    """Sign flipping: −s·x_i, where x_i is the update that the client would honestly send."""

    def poison(self, view: View) -> Sent:
        return -self.config.strength * view.own()


class LabelFlip(Attack):
    """Label flipping: s times the client's update on the labels C − 1 − y, of C classes."""

    def poison(self, view: View) -> Sent:
        last = self.knowledge.classes - 1
        return self.config.strength * view.own(lambda batch: Batch(batch.x, last - batch.y))
