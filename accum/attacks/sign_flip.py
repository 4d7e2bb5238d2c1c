"""Each malicious client sends the negative of its own update."""

from accum.attacks.base import Attack
from accum.attacks.view import Sent, View


class SignFlip(Attack):
    def poison(self, view: View) -> Sent:
        return -self.config.strength * view.own()
