"""The rival behind ``drop_direct``, as an attack of its own."""

from typing import Self

from accum.attacks.base import MOST_REHEARSED, Attack
from accum.attacks.direct import damage_to, paper_attack, strongest_step
from accum.attacks.evasion import evading
from accum.attacks.view import Sender, Sent, View


class OneStep(Attack):
    """Leaves the rounds clean, and chooses its trigger by rehearsals."""

    def trigger(self, view: View) -> Sent:
        knowledge, images = self.knowledge, self.validation.part(slice(MOST_REHEARSED))

        def damage(send: Sender) -> float:
            sent = evading(send, knowledge)(view)
            return damage_to(knowledge.score(view.rehearse(sent), images))

        return strongest_step(paper_attack(knowledge, self.config), view, damage)(view)

    def _fork(self) -> Self:
        return self
