"""The monitor that the attack must not alarm."""

import copy
import math
import time
from itertools import chain
from typing import Self

from torch import Tensor, nn

from accum.config.schema import Config
from accum.data.dataset import Batch
from accum.models import reads
from accum.models.scoring import Score
from accum.outcome import Reading

DIVERGED = 100.0  # the violation of a model whose outputs are not finite


def or_zero(accuracy: float) -> float:
    """A model whose outputs are not finite has no right answer."""
    return 0.0 if math.isnan(accuracy) else accuracy


class Monitor:
    """Reads the burn-in model at once, and then the model of every ``every``-th round."""

    def __init__(self, config: Config, images: Batch, start: nn.Module) -> None:
        self._score = reads.Scorer(balanced=config.monitor.metric == "balanced")
        self.images, clean = images, self._score(start, images)
        self.every = config.monitor_every
        self.floor = config.search.floor(clean.accuracy)
        gamma = config.monitor.gamma
        self.highest_loss = None if gamma is None else clean.loss + gamma
        self.readings: list[Reading] = []
        self.caught_at: int | None = None
        self.fall = 0.0
        """From the last quiet reading to the first alarm."""
        self._worst = -math.inf
        self._unread: dict[int, Tensor] = {}
        self.seconds = 0.0
        self.read(0, clean)

    def watch(self, step: int, model: nn.Module) -> None:
        """On a GPU the reading counts only after ``settle``."""
        if step % self.every == 0:
            started = time.perf_counter()
            self._unread[step] = self._score.unread(model, self.images)
            if self.images.x.is_cpu:
                self.settle()
            self.seconds += time.perf_counter() - started

    def settle(self, *others: Tensor) -> list[float]:
        """Take in the readings so far. The same read gives the values of these other scalars."""
        waiting, self._unread = self._unread, {}
        values = iter(reads.read(*chain.from_iterable(waiting.values()), *others))
        for step in waiting:
            self.read(step, Score(next(values), next(values)))
        return list(values)

    def seen(self, step: int, model: nn.Module) -> Score:
        """The score at this step, which is a reading only if one was due."""
        return self.latest if step % self.every == 0 else self._score(model, self.images)

    def violation(self, score: Score) -> float:
        """The worst of this score and all readings so far. At most 0 raises no alarm."""
        if not math.isfinite(score.loss):
            return DIVERGED
        excess = round(self.floor - score.accuracy, 9)
        if self.highest_loss is not None and score.loss > self.highest_loss:
            excess = max(excess, min(score.loss - self.highest_loss, DIVERGED))
        return max(self._worst, excess)

    def read(self, step: int, score: Score) -> None:
        self.latest, self._worst = score, self.violation(score)
        if self._worst > 0 and self.caught_at is None:
            self.caught_at = step
            if self.readings:
                self.fall = self.readings[-1].accuracy - or_zero(score.accuracy)
        if math.isfinite(score.loss):
            self.readings.append(Reading(step=step, accuracy=score.accuracy, loss=score.loss))

    def fork(self) -> Self:
        """A copy that goes on reading from here, and leaves this monitor as it is."""
        self.settle()
        other = copy.copy(self)
        other.readings, other._unread = [*self.readings], {}
        return other
