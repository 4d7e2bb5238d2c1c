"""The models that one round can leave, under a rule that judges each coordinate by itself."""

import torch
from torch import Tensor, nn

from accum.attacks.forging import honest_or_own
from accum.attacks.steering import aggregate_or_zero
from accum.attacks.view import View
from accum.models.gradients import flat, shaped, weights

BISECTIONS = 5


class Box:
    """A place in it has a number for each weight, from −1 for its lowest value to 1."""

    def __init__(self, view: View) -> None:
        self._view, honest = view, honest_or_own(view)
        self._low, self._high = honest.amin(0), honest.amax(0)
        self._least, self._most = (aggregate_or_zero(view, x) for x in (self._low, self._high))
        # A rehearsal has the running statistics that this round will leave.
        self._model = view.rehearse(self._low)
        least, most = (view.learner.descent(update) for update in (self._least, self._most))
        self.half = (most - least) / 2
        self.centre = flat(weights(view.model)).detach() - (most + least) / 2

    def model_at(self, place: Tensor | float) -> nn.Module:
        """In eval mode. The next call changes it."""
        parts = weights(self._model)
        with torch.no_grad():
            torch._foreach_copy_(parts, shaped(self.centre + self.half * place, parts))
        return self._model

    def forged(self, place: Tensor) -> Tensor:
        """What to send to get there."""
        low, high = self._low, self._high
        target = torch.lerp(self._most, self._least, (place + 1) / 2)
        for _ in range(BISECTIONS if (place.abs() < 1).any() else 0):
            under = aggregate_or_zero(self._view, middle := (low + high) / 2) < target
            low, high = middle.where(under, low), high.where(under, middle)
        return self._high.where(place <= -1, self._low.where(place >= 1, (low + high) / 2))
