"""Whether a slow attack is still getting nearer to its goal."""

import math
from itertools import pairwise
from statistics import fmean

LEAST_GAIN = 0.03  # the share by which what remains must fall to count as progress at once
RECENT_ROUNDS = 50
STRETCHES = 8  # the parts of the run's last third, whose means smooth out momentum and noise


class EarlyStopping:
    """Tells whether a slow attack is still getting nearer to its goal.

    An attack keeps one as ``self.goal_progress``, and notes in each round how far it has to go. A
    round makes progress if that has fallen by another 3%, or if it is drifting down, however
    slowly. Drift is judged over the last third of the run, against the size of the moves that the
    victim's optimiser and defence allow: most of them must add up to a net fall, and that fall must
    not be levelling off far from the goal.

    Args:
        patience: The rounds without progress after which it has ``stalled``, or a quarter of the
            run if that is more. None: never.

    Example:
        >>> class Shrink(accum.Attack):
        ...     def begin(self, view):
        ...         self.goal_progress = accum.EarlyStopping(self.config.patience)
        ...     def poison(self, view):
        ...         now = torch.nn.utils.parameters_to_vector(view.model.parameters()).detach()
        ...         self.goal_progress.note(float(now.norm()))
        ...         return self.aim(view, view.learner.update_for(0.05 * now))
    """

    def __init__(self, patience: int | None = None) -> None:
        self._patience = patience or math.inf
        self._record, self._idle = math.inf, 0
        self._notes: list[float] = []

    def note(self, remaining: float) -> None:
        """Call it once a round with a measure of the way that is left, which is 0 at the goal."""
        self._notes.append(remaining := max(float(remaining), 0.0))
        if is_record := self._is_record(remaining):
            self._record = remaining
        self._idle = 0 if is_record or self._drifts() else self._idle + 1

    @property
    def stalled(self) -> bool:
        return self._idle >= max(self._patience, len(self._notes) / 4)

    @property
    def advancing(self) -> bool:
        """Whether it has not stalled, and has made progress in the last 50 rounds or the last fifth
        of the run."""
        return not self.stalled and self._idle < max(RECENT_ROUNDS, 0.2 * len(self._notes))

    @property
    def progress(self) -> float | None:
        """The largest share of the first note's way that it has covered. None before that note."""
        if not (notes := [note for note in self._notes if math.isfinite(note)]):
            return None
        return 1 - min(notes) / notes[0] if notes[0] else 1.0

    @property
    def rounds_left(self) -> int | None:
        """The rounds until nothing remains, at the latest pace. None if there is no fall."""
        means, length = self._stretches()
        if len(means) < 2 or not 0 < (fall := means[0] - means[-1]) < math.inf:
            return None
        return math.ceil(self._notes[-1] * length * (len(means) - 1) / fall)

    def _is_record(self, remaining: float) -> bool:
        return remaining < (1 - LEAST_GAIN) * self._record

    def _drifts(self) -> bool:
        falls = [earlier - later for earlier, later in pairwise(self._stretches()[0])]
        # A random walk's net fall is seldom this share of all its moves up and down.
        if len(falls) < STRETCHES or not sum(falls) > 0.7 * sum(map(abs, falls)):
            return False
        # At so slow a pace, a round's move is a few roundings of float32.
        if (left := self.rounds_left or 0) > 2e6:
            return False
        notes, window = self._notes, int(1 / 3 * len(self._notes))
        if min(falls[-5:]) > 0.85 * max(falls[-5:]):  # the pace has lately been steady
            return True
        # A fading pace is enough if the goal is near, or if most of it is kept in each window.
        first, middle, last = (notes[-1 - n * window] for n in (2, 1, 0))
        return left <= 150 * self._patience or middle - last > 0.75 * (first - middle)

    def _stretches(self) -> tuple[list[float], int]:
        """The mean of each stretch of the window, the latest last, and the rounds in one."""
        notes, count = self._notes, len(self._notes)
        window = min(count, max(RECENT_ROUNDS, 1 / 3 * count))
        length = max(1, int(window / (STRETCHES + 1)))
        ends = range(count, length - 1, -length)[: STRETCHES + 1]
        return [fmean(notes[end - length : end]) for end in reversed(ends)], length


class RehearsalProgress(EarlyStopping):
    """The progress of an attack with no measure of its own. What remains is the share of the mean
    margin that a rehearsal leaves, and each new record of harm is progress, however small."""

    def _is_record(self, remaining: float) -> bool:
        return 1 - remaining > max(0.0, (1 + LEAST_GAIN) * (1 - self._record))
