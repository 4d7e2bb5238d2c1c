"""Inner-product manipulation (Xie et al., 2019)."""

from accum.attacks.base import Attack
from accum.attacks.forging import honest_or_own
from accum.attacks.view import Sent, View


class Ipm(Attack):
    def poison(self, view: View) -> Sent:
        return -self.config.strength * honest_or_own(view).mean(0)
