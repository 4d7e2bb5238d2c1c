"""The round of an attack that proposes a step, sees whether the server took it, and adapts."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from accum.attacks.crafting.last_layer import linear_head
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.priming import PrimingAttack
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.reads import read


@dataclass
class StepSize:
    """It is multiplied by ``up`` after an accepted step, and by ``down`` after a refused one."""

    value: float
    least: float
    most: float
    up: float
    down: float
    refusals: int = 0
    """How many steps in a row have been refused."""

    def adapt(self, refused: bool) -> None:
        factor = self.down if refused else self.up
        self.value = max(self.least, min(self.most, self.value * factor))
        self.refusals = self.refusals + 1 if refused else 0


class RefusalAttack(PrimingAttack):
    """A refusal leaves the weights as they were, so even a participant learns of it."""

    awaits_answer = False

    def begin(self, view: View) -> None:
        self.weights = weight_vector(view.model)

    def poison(self, view: View) -> Sent:
        previous, self.weights = self.weights, weight_vector(view.model)
        refused, *observed = read((self.weights == previous).all(), *self.observe(view))
        if self.awaits_answer:
            self.adapt(bool(refused))
        self.awaits_answer = True
        return self.propose(view, observed)

    def observe(self, view: View) -> Sequence[Tensor]:
        """Returns the scalars that ``propose`` needs, so that a GPU is read only once a round."""
        return ()

    def adapt(self, refused: bool) -> None:
        """Learns from the server's answer to the last proposal."""
        raise NotImplementedError

    def propose(self, view: View, observed: list[float]) -> Sent:
        raise NotImplementedError

    def move_to(self, view: View, target: Tensor) -> Sent:
        """What to send so that the round's step ends at these weights."""
        return self.aim(view, view.learner.update_for(weight_vector(view.model) - target))


def needed_linear_head(model: nn.Module, images: Tensor, strategy: str) -> nn.Linear:
    if (last := linear_head(model, images)) is None:
        raise InputError(f"attack.strategy: {strategy} needs a model that ends in an nn.Linear")
    return last
