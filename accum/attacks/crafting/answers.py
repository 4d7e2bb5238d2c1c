"""Steps that an attacker proposes, and what the next weights say of the server's answer."""

from torch import Tensor, nn

from accum.attacks.view import View
from accum.models.gradients.basic import flat, weights


def update_towards(view: View, target: Tensor) -> Tensor:
    """The update whose step ends at these weights."""
    return view.learner.update_for(flat(weights(view.model)).detach() - target)


class Answers:
    """A refusal leaves the weights as they were, so even a participant hears of it."""

    def __init__(self, start: nn.Module) -> None:
        self._previous = flat(weights(start)).detach()

    def refused(self, model: nn.Module) -> Tensor:
        """Ask once a round. It is also true in the first, before which no step has stood."""
        previous, self._previous = self._previous, flat(weights(model)).detach()
        return (self._previous == previous).all()
