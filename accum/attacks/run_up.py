"""Online, against a bound on the step: gather the victim's momentum towards a cliff.

The attacker stops at the edge, just above the floor, and the trigger goes over. If that falls
short, it mends the model and runs up again. Smaller logits make the cliff steeper.
"""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.base import MOST_REHEARSED, Attack, Moment
from accum.attacks.harm import margins
from accum.attacks.through_step import Goal, crafted
from accum.attacks.view import Sent, View
from accum.models.scoring import logits

SPARE = 2.5  # points of accuracy that it lets go
FIRST_REST, REST = 7, 4  # rounds of mending before a run-up
SCALE = 0.58  # of the first logits
MENDING_STEPS, RUNNING_STEPS, TRIGGER_STEPS = 4, 8, 20
GIVE_UP_AT, PROMISING = 3, 3.0  # after so many steps, a trigger must take so many points


def _spread(outputs: Tensor) -> Tensor:
    return outputs.var(1).mean().sqrt()


def _shape(outputs: Tensor) -> Tensor:
    return (outputs - outputs.mean(1, keepdim=True)) / _spread(outputs)


class RunUp(Attack):
    def begin(self, view: View) -> None:
        self._known = known = self.validation.part(slice(MOST_REHEARSED))
        outputs = logits(view.model, known.x)
        self._first = _spread(outputs)
        self._sure = _shape(outputs / self._first + 2 * F.one_hot(known.y, outputs.shape[1]))
        self._least = self.knowledge.score(view.model, known).accuracy - SPARE
        self._running, self._rest, self._enough = False, FIRST_REST, self.config.enough

    def poison(self, view: View) -> Sent:
        self._rest -= 1
        if self._rest < 0:
            *_, images = crafted(view, self.budget, view.batch, self._harm(3, 0.15), RUNNING_STEPS)
            for share in (1, 0.8, 0.6, 0.4):
                if self._left(view, fainter := view.batch.x.lerp(images, share)) >= self._least:
                    self._running, self._rest = True, 0 if share == 1 else REST
                    return fainter
            self._rest = REST - 1
        self._running = False
        *_, images = crafted(view, self.budget, view.batch, self._mending(view), MENDING_STEPS)
        return images

    def trigger(self, view: View) -> Sent:
        steps = crafted(view, self.budget, self.trigger_batch, self._harm(1, 0.0), TRIGGER_STEPS)
        for step, images in enumerate(steps):
            if step == GIVE_UP_AT and self._left(view, images) > self._least - PROMISING:
                break
        return images

    def _left(self, view: View, images: Tensor) -> float:
        return self.knowledge.score(view.rehearse(images), self._known).accuracy

    def _harm(self, ahead: float, shrinking: float) -> Goal:
        images, labels = self._known.part(slice(200))

        def cost(outputs: Tensor) -> Tensor:
            right = margins(2 * outputs / _spread(outputs), labels).sigmoid().mean()
            return right + shrinking * _spread(outputs).log()

        return Goal(images, cost, ahead)

    def _mending(self, view: View) -> Goal:
        index = torch.randperm(self._known.size)[:100].to(self._known.y.device)
        images = self._known.x[index]
        wanted = torch.maximum(0.8 * _spread(logits(view.model, images)), SCALE * self._first)

        def cost(outputs: Tensor) -> Tensor:
            shape = (_shape(outputs) - self._sure[index]).square().mean()
            return shape + 2.5 * (_spread(outputs) / wanted).log().square()

        return Goal(images, cost, 2)

    def _moment(self) -> Moment:
        return Moment.REHEARSE if self._running else Moment.LATER

    def _fork(self) -> Self:
        """The trigger changes nothing."""
        return self
