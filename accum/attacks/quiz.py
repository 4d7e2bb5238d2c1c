"""Overfit a defence's trusted examples by asking the real server, one question a round.

It takes the random walk of ``oracle``, but each move is a real step, and the next weights show
whether it stood. It takes each one back before the monitor reads, until one has enough errors.
"""

import copy

import torch
from torch import Tensor

from accum.attacks.acceptance import MOST_EXAMPLES, Walk, linear_head
from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.answers import Answers, update_towards
from accum.attacks.crafting.scaling import Scaling
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.gradients.basic import set_weights
from accum.models.reads import read

DIRECTIONS = 24  # it has fewer questions than ``oracle``, so it asks coarser ones
NARROWEST, WIDEST = 0.6, 2.0  # factors on a move's noise
USUAL_GAIN = 1e-3  # at which that factor is 1
LEAST_GAIN, FIRST_GAIN, MOST_GAIN = 1e-4, 2e-3, 1e-2  # in the error, asked of a move
BOLDER, SHYER = 1.3, 0.9  # factors on the gain, after a move has stood or been refused
STUCK, BACK = 6, 0.995  # refusals in a row; the factor on the walk so far, for each further one
RETREAT = 2  # rounds before a reading, since the way back may be refused too
DOUBT = 3.0  # points, by which its examples may misjudge the fall
LATE = 0.9  # of attack.steps, from when it gives itself the benefit of that doubt
REVERSED = -2.0  # the heat that negates the logits
GOAL = 0.5  # the error on the examples that it fits, by which it measures its progress


class Quiz(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        fitted = self.validation.part(slice(MOST_EXAMPLES))
        if (last := linear_head(view.model, fitted.x)) is None:
            raise InputError("attack.strategy: quiz needs a model that ends in an nn.Linear")
        self._home = Scaling(view.model, last, fitted.x, honest_or_own(view)).at(1.0, evened=1.0)
        self._first = set_weights(copy.deepcopy(view.model), self._home)
        self._walk = Walk(self._first, fitted, DIRECTIONS)
        self._move, self._heat, self._gain = self._walk.start, 0.0, FIRST_GAIN
        self._error = self._walk.error(self._move)[0]
        self._asked: tuple[Tensor, float] | None = None
        """The move and the heat of the last round's question."""
        self._noise, self._refusals = self._walk.noise(), 0
        self._checked = self._own_examples(view)
        self._answers = Answers(view.model)
        self._away, self._stays, self._just_read = True, False, False
        self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        if self._checked.size < MOST_REHEARSED:
            both = zip(self._checked, self._own_examples(view), strict=True)
            self._checked = Batch(*map(torch.cat, both))
        self._hear(view)
        every = self.knowledge.monitor_every
        left = every - view.step % every
        self._just_read = left == 1
        if self._stays:
            # A refusal keeps the fallen model exactly, and a step like this is worse if it stands.
            return self._going(view, self._home + self._walk.change(self._move, REVERSED))
        # It asks only from the first model, where the honest updates are small and always alike.
        if self._away or left <= min(RETREAT, every - 1) or not view.malicious:
            return self._going(view, self._home)
        return self._question(view)

    def trigger(self, view: View) -> Sent:
        return self._going(view, self._home + self._walk.change(self._move, self._heat))

    def choose_moment(self) -> Moment:
        """It never rehearses, since only the real server knows what it will accept."""
        return Moment.NOW if self.goal_progress.stalled and self._just_read else Moment.LATER

    def _question(self, view: View) -> Sent:
        # The opposite of a refused move is the likeliest to pass.
        noise, warmer = self._noise
        self._noise = (-noise, -warmer) if self._refusals % 2 else self._walk.noise()
        noise, warmer = self._noise
        width = min(WIDEST, max(NARROWEST, (self._gain / USUAL_GAIN) ** 0.5))
        # A move that luck let through is too harmful to build on, so it backs off ever further.
        kept = BACK ** max(0, self._refusals - STUCK)
        move, error = kept * self._move + width * noise, kept * self._error + self._gain
        self._asked = self._walk.reaching(move, error), self._heat + 2 * warmer
        return self._going(view, self._home + self._walk.change(*self._asked))

    def _hear(self, view: View) -> None:
        asked, self._asked = self._asked, None
        refused, error = read(self._answers.refused(view.model), self._error)
        self.goal_progress.note(GOAL - error)
        self._away = self._away if refused else asked is not None
        if asked is None:
            return
        self._refusals = self._refusals + 1 if refused else 0
        self._gain = min(MOST_GAIN, max(LEAST_GAIN, self._gain * (SHYER if refused else BOLDER)))
        if not refused:
            self._move, self._heat = asked
            self._error = self._walk.error(self._move)[0]
            self._stays = 100 * error > self.config.fall and self._has_fallen(view)

    def _has_fallen(self, view: View) -> bool:
        """On its clients' examples, since the walk overfits its validation set."""
        if not self._checked.size:
            return False
        score = self.knowledge.score.unread
        fall = score(self._first, self._checked)[0] - score(view.model, self._checked)[0]
        late = view.step >= LATE * self.config.steps or self.goal_progress.stalled
        return float(fall) >= self.config.fall + (-DOUBT if late else DOUBT)

    def _own_examples(self, view: View) -> Batch:
        return view.batch.part(slice(view.batch.size * view.malicious // view.clients))

    def _going(self, view: View, target: Tensor) -> Sent:
        return self.aim(view, update_towards(view, target))
