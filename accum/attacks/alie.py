"""A Little Is Enough (Baruch et al., 2019)."""

from accum.attacks.base import Attack
from accum.attacks.forging import honest_or_own
from accum.attacks.view import Sent, View


class Alie(Attack):
    def poison(self, view: View) -> Sent:
        honest = honest_or_own(view)
        spread = honest.std(0) if len(honest) > 1 else 0.0
        return honest.mean(0) + self.config.strength * spread
