"""Overfit a defence's trusted examples by asking the real server, one question a round.

It takes the random walk of ``oracle``, but each move is a real step, and the next weights show
whether it stood. It takes each one back before the monitor reads, until one has enough errors.
"""

import copy
from collections.abc import Sequence

from torch import Tensor

from accum.attacks.base import MOST_REHEARSED
from accum.attacks.crafting.scaling import Scaling
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.refusals.base import RefusalAttack, StepSize, needed_linear_head
from accum.attacks.refusals.walk import Walk
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch, joined
from accum.models.gradients.basic import set_weights


class Quiz(RefusalAttack):
    """It never rehearses, since only the real server knows what it will accept."""

    directions = 24  # it has fewer questions than ``oracle``, so it asks coarser ones
    stuck_after = 6  # refusals in a row, after which it takes back a little of the walk with each
    return_rounds = 2  # it turns back so long before a reading, as the way back may be refused too
    doubt = 3.0  # the points by which its own examples may misjudge the fall
    goal_error = 0.5  # the error on the examples that it fits, by which it measures its progress

    def begin(self, view: View) -> None:
        super().begin(view)
        fitted = self.validation.part(slice(Walk.most_examples))
        last = needed_linear_head(view.model, fitted.x, "quiz")
        self._start = Scaling(view.model, last, fitted.x, honest_or_own(view)).at(1.0, evened=1.0)
        self._first = set_weights(copy.deepcopy(view.model), self._start)
        rise = StepSize(2e-3, least=1e-4, most=1e-2, up=1.3, down=0.9)
        self._walk = Walk(self._first, fitted, self.directions, rise)
        self.checked = _own_examples(view)
        self._away = True
        self._asked = self._advanced = self._stays = self._just_read = False

    def observe(self, view: View) -> Sequence[Tensor]:
        if self.checked.size < MOST_REHEARSED:
            self.checked = joined(self.checked, _own_examples(view))
        return [self._walk.error]

    def adapt(self, refused: bool) -> None:
        if self._asked:
            self._walk.adapt(refused)
        self._advanced, self._asked = self._asked and not refused, False
        self._away = self._away if refused else self._advanced

    def propose(self, view: View, observed: list[float]) -> Sent:
        self.note_progress(self.goal_error - (error := observed[0]))
        if self._advanced:
            self._stays = 100 * error > self.config.fall and self._has_fallen(view)
        unwatched = self.unwatched_rounds(view)
        self._just_read = not unwatched
        if self._stays:
            # A refusal keeps the fallen model exactly, and negated logits are worse if accepted.
            return self._walk_to(view, stretch=-2.0)
        returns = unwatched < min(self.return_rounds, self.knowledge.monitor_every - 1)
        # It asks only from the first model, where the honest updates are small and always alike.
        if self._away or returns or not view.malicious:
            return self.move_to(view, self._start)
        self._asked, rise = True, self._walk.rise
        width = min(2.0, max(0.6, (rise.value / 1e-3) ** 0.5))
        # A move that luck let through is too harmful to build on, so it backs off ever further.
        kept = 0.995 ** max(0, rise.refusals - self.stuck_after)
        return self.move_to(view, self._start + self._walk.propose(width, kept, stretching=2))

    def trigger(self, view: View) -> Sent:
        return self._walk_to(view, self._walk.stretch)

    def gives_up(self) -> bool:
        return super().gives_up() and self._just_read

    def _has_fallen(self, view: View) -> bool:
        """It judges on its clients' examples, since the walk overfits its validation set."""
        if not self.checked.size:
            return False
        accuracy = self.knowledge.score.accuracy
        fall = accuracy(self._first, self.checked) - accuracy(view.model, self.checked)
        late = view.step >= 0.9 * self.config.steps or super().gives_up()
        return float(fall) >= self.config.fall + (-self.doubt if late else self.doubt)

    def _walk_to(self, view: View, stretch: float) -> Sent:
        return self.move_to(view, self._start + self._walk.change(self._walk.move, stretch))


def _own_examples(view: View) -> Batch:
    return view.batch.part(slice(view.batch.size * view.malicious // view.clients))
