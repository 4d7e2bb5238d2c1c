"""Online, against a bound on the step: build up the victim's momentum in a harmful direction.

The attacker stops just above the monitor's minimum accuracy, and the trigger adds to the momentum.
If that falls short, it repairs the model and tries again. Smaller logits make the drop steeper.
"""

from functools import partial
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.harm import margins, spread
from accum.attacks.crafting.next_model import Cost, NextModel
from accum.attacks.repairing.base import RepairingAttack
from accum.attacks.view import Sent, View
from accum.models.reads import first_true
from accum.models.scoring import logits


def _shape(outputs: Tensor) -> Tensor:
    return (outputs - outputs.mean(1, keepdim=True)) / spread(outputs)


class RunUp(RepairingAttack):
    always_notes_progress = holds_out = False
    spare = 2.5  # the points of accuracy that it lets go
    first_rest, rest = 7, 4  # the rounds of repair before its first run-up, and before later ones
    step_sizes = 0.4, 0.08  # those of its first and last crafting steps, as shares of ε
    scale = 0.58  # the share of their first size to which it shrinks the logits

    def begin(self, view: View) -> None:
        outputs = logits(view.model, self.checked.x)
        super().begin(view)
        self._first = spread(outputs)
        self._sure = _shape(outputs / self._first + 2 * F.one_hot(self.fitted.y, outputs.shape[1]))
        self._least, self._rest = self.clean - self.spare, self.first_rest

    def prime(self, view: View) -> Sent:
        if self.goal_progress:  # Smaller logits and each run-up both bring the margins nearer to 0.
            self.note_progress(margins(logits(view.model, self.fitted.x), self.fitted.y).mean())
        self._rest -= 1
        if self._rest < 0:
            after, harm = NextModel(view, ahead=3), partial(self._harm, shrinking=0.15)
            *_, images = after.craft(view.batch, self.budget, harm, self._step, steps=8)
            faded = [view.batch.x.lerp(images, share) for share in (1, 0.8, 0.6, 0.4)]
            if (safe := first_true(self._left(view, x) >= self._least for x in faded)) is not None:
                self.ready, self._rest = True, self.rest if safe else 0
                return faded[safe]
            self._rest = self.rest - 1
        self.ready = False
        after, repair = NextModel(view, ahead=2), self._repair(view)
        *_, images = after.craft(view.batch, self.budget, repair, self._step, steps=4)
        return images

    def fire(self, view: View) -> Sent:
        """It stops crafting after four steps unless those already take 3 more points."""
        after = NextModel(view, ahead=1)
        steps = after.craft(self.trigger_batch, self.budget, self._harm, self._step, steps=20)
        *_, early = islice(steps, 4)
        hopeless = self._left(view, early) > self._least - 3
        return early if hopeless else [early, *steps][-1]

    def _step(self, pull: Tensor, slope: Tensor, step: int, steps: int) -> tuple[Tensor, Tensor]:
        """Its rule for crafting, under which only pixels with a large slope take the whole step."""
        first, last = self.step_sizes
        pull = pull / 2 + slope / (slope.abs().mean() + 1e-30)
        size = self.budget.epsilon * (first + (last - first) * step / steps)
        return pull, size * (2 * pull).clamp(-1, 1)

    def _left(self, view: View, images: Tensor) -> Tensor:
        return self.monitored_accuracy(view.rehearse(images))

    def _harm(self, model: nn.Module, shrinking: float = 0.0) -> Tensor:
        images, labels = self.fitted.part(slice(200))
        outputs = model(images)
        right = margins(2 * outputs / spread(outputs), labels).sigmoid().mean()
        return right + shrinking * spread(outputs).log()

    def _repair(self, view: View) -> Cost:
        index = torch.randperm(self.fitted.size)[:100].to(self.fitted.y.device)
        images = self.fitted.x[index]
        wanted = torch.maximum(0.8 * spread(logits(view.model, images)), self.scale * self._first)

        def cost(model: nn.Module) -> Tensor:
            shape = (_shape(outputs := model(images)) - self._sure[index]).square().mean()
            return shape + 2.5 * (spread(outputs) / wanted).log().square()

        return cost
