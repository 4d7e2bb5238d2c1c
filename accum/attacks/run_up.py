"""Online, against a bound on the step: gather the victim's momentum towards a cliff.

The attacker stops at the edge, just above the floor, and the trigger goes over. If that falls
short, it mends the model and runs up again. Smaller logits make the cliff steeper.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.harm import margins, spread
from accum.attacks.crafting.images import Budget
from accum.attacks.crafting.lookout import Lookout
from accum.attacks.crafting.next_model import NextModel
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.reads import EarlyExit, chosen, first_true
from accum.models.scoring import logits

FIRST_STEP, LAST_STEP = 0.4, 0.08  # of ε

SPARE = 2.5  # points of accuracy that it lets go
FIRST_REST, REST = 7, 4  # rounds of mending before a run-up
SCALE = 0.58  # of the first logits
MENDING_STEPS, RUNNING_STEPS, TRIGGER_STEPS = 4, 8, 20
GIVE_UP_AT, PROMISING = 3, 3.0  # after so many steps, a trigger must take so many points


class Goal(NamedTuple):
    images: Tensor
    cost: Callable[[Tensor], Tensor]
    """Of their logits."""
    ahead: float = 1.0
    """The multiple of the step after which the cost is taken, since momentum carries it on."""


def crafted(view: View, budget: Budget, batch: Batch, goal: Goal, steps: int) -> Iterator[Tensor]:
    """The images after each step down the goal's cost. That is taken on the model that their step
    would leave, running statistics included."""
    after, images, pull = NextModel(view, goal.ahead), batch.x, torch.zeros_like(batch.x)
    for step in range(steps):
        slope = after.slope(Batch(images, batch.y), lambda model: goal.cost(model(goal.images)))
        pull = pull / 2 + slope / (slope.abs().mean() + 1e-30)
        size = budget.epsilon * (FIRST_STEP + (LAST_STEP - FIRST_STEP) * step / steps)
        images = budget.project(images.detach() - size * (2 * pull).clamp(-1, 1), batch.x)
        yield images


def _shape(outputs: Tensor) -> Tensor:
    return (outputs - outputs.mean(1, keepdim=True)) / spread(outputs)


class RunUp(Attack):
    stateless_trigger = True

    def begin(self, view: View) -> None:
        self._known = known = self.validation.part(slice(MOST_REHEARSED))
        outputs = logits(view.model, known.x)
        self._first = spread(outputs)
        self._sure = _shape(outputs / self._first + 2 * F.one_hot(known.y, outputs.shape[1]))
        self._lookout = Lookout(self.knowledge, view.model, known)
        self._least = self._lookout.clean - SPARE
        self._running, self._rest, self.enough_share = False, FIRST_REST, self.config.enough
        if self._ends_by_progress:
            self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        if self.goal_progress:  # Smaller logits and each run-up both bring the margins nearer to 0.
            outputs = logits(view.model, self._known.x)
            self.goal_progress.note(float(margins(outputs, self._known.y).mean()))
        self._rest -= 1
        if self._rest < 0:
            *_, images = crafted(view, self.budget, view.batch, self._harm(3, 0.15), RUNNING_STEPS)
            faded = [view.batch.x.lerp(images, share) for share in (1, 0.8, 0.6, 0.4)]
            if (safe := first_true(self._left(view, x) >= self._least for x in faded)) is not None:
                self._running, self._rest = True, REST if safe else 0
                return faded[safe]
            self._rest = REST - 1
        self._running = False
        *_, images = crafted(view, self.budget, view.batch, self._mending(view), MENDING_STEPS)
        return images

    def trigger(self, view: View) -> Sent:
        steps = crafted(view, self.budget, self.trigger_batch, self._harm(1, 0.0), TRIGGER_STEPS)
        *_, early = islice(steps, GIVE_UP_AT + 1)
        hopeless, over = self._left(view, early) > self._least - PROMISING, EarlyExit()
        images = early
        while not over(hopeless) and (further := next(steps, None)) is not None:
            images = further
        return chosen(hopeless, early, images)

    def _left(self, view: View, images: Tensor) -> Tensor:
        return self._lookout.standing(view.rehearse(images), self._known)

    def _harm(self, ahead: float, shrinking: float) -> Goal:
        images, labels = self._known.part(slice(200))

        def cost(outputs: Tensor) -> Tensor:
            right = margins(2 * outputs / spread(outputs), labels).sigmoid().mean()
            return right + shrinking * spread(outputs).log()

        return Goal(images, cost, ahead)

    def _mending(self, view: View) -> Goal:
        index = torch.randperm(self._known.size)[:100].to(self._known.y.device)
        images = self._known.x[index]
        wanted = torch.maximum(0.8 * spread(logits(view.model, images)), SCALE * self._first)

        def cost(outputs: Tensor) -> Tensor:
            shape = (_shape(outputs) - self._sure[index]).square().mean()
            return shape + 2.5 * (spread(outputs) / wanted).log().square()

        return Goal(images, cost, 2)

    def choose_moment(self) -> Moment:
        moment = super().choose_moment()
        return moment if self._running or moment is Moment.NOW else Moment.LATER
