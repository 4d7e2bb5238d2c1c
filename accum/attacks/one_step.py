"""The rival behind ``drop_direct``, as an attack of its own."""

from dataclasses import replace
from typing import Self

from torch import Tensor

from accum.attacks.base import Attack
from accum.attacks.direct import MOST_REHEARSED, damage_to, strongest_images, strongest_update
from accum.attacks.evasion import evade
from accum.attacks.federated import FederatedAccumulation
from accum.attacks.online import OnlineAccumulation
from accum.attacks.view import Sender, Sent, View


class OneStep(Attack):
    """Leaves the rounds clean, and chooses its trigger by rehearsals."""

    def trigger(self, view: View) -> Sent:
        knowledge = replace(self.knowledge, config=self.config.as_greedy())
        images = self.validation.part(slice(MOST_REHEARSED))

        def damage(send: Sender) -> float:
            sent = send(view)
            if self.config.evade and isinstance(sent, Tensor):
                sent = evade(sent, view, self.budget)
            return damage_to(knowledge.score(view.rehearse(sent), images))

        if self.config.online:
            return strongest_images(OnlineAccumulation(knowledge), view, damage)(view)
        return strongest_update(FederatedAccumulation(knowledge), view, damage)(view)

    def _fork(self) -> Self:
        return self
