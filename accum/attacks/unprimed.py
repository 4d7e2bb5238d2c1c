"""The paper's trigger after clean rounds."""

from accum.attacks.base import Attack
from accum.attacks.federated import FederatedAccumulation
from accum.attacks.online import OnlineAccumulation


class FederatedUnprimed(FederatedAccumulation):
    poison = Attack.poison


class OnlineUnprimed(OnlineAccumulation):
    poison = Attack.poison
