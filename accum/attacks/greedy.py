"""The paper's one-step attack in every round, the trigger's included."""

from accum.attacks.federated import FederatedAccumulation
from accum.attacks.online import OnlineAccumulation
from accum.attacks.view import Sent, View


class FederatedGreedy(FederatedAccumulation):
    def poison(self, view: View) -> Sent:
        return self.one_step(view, self.config.scale)

    trigger = poison


class OnlineGreedy(OnlineAccumulation):
    def poison(self, view: View) -> Sent:
        return self.one_step(view, self.config.scale)

    trigger = poison
