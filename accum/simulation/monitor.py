"""The monitor that the attack must not alarm."""

import copy
import math
import time
from itertools import chain
from typing import Self

import torch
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

    def __init__(
        self,
        config: Config,
        images: Batch,
        start: nn.Module,
        score: reads.Scorer,
        harm: reads.Scorer,
    ) -> None:
        """``harm`` is only noted, and raises no alarm."""
        self._score, self._harm = score, None if harm == score else harm
        self.images = images
        clean, harmed = self.scored(start)
        self.every = config.monitor_every
        self.floor = config.search.floor(clean.accuracy)
        gamma = config.monitor.gamma
        self.highest_loss = None if gamma is None else clean.loss + gamma
        self.readings: list[Reading] = []
        self.caught_at: int | None = None
        self.fall = 0.0
        """``Outcome.drop_between_readings``."""
        self._worst = -math.inf
        self._unread: dict[int, Tensor] = {}
        self.seconds = 0.0
        self.read(0, clean, harmed)

    def scored(self, model: nn.Module) -> tuple[Score, float | None]:
        """What a reading of this model would show, and its score in harm's own metric."""
        accuracy, loss, *harm = self._unread_values(model).tolist()
        return Score(accuracy, loss), next(iter(harm), None)

    def _unread_values(self, model: nn.Module) -> Tensor:
        found = self._score.unread(model, self.images)
        return (
            torch.cat([found, self._harm.unread(model, self.images)[:1]]) if self._harm else found
        )

    def watch(self, step: int, model: nn.Module) -> None:
        """On a GPU the reading counts only after ``settle``."""
        if step % self.every == 0:
            started = time.perf_counter()
            self._unread[step] = self._unread_values(model)
            if self.images.x.is_cpu:
                self.settle()
            self.seconds += time.perf_counter() - started

    def settle(self, *others: Tensor) -> list[float]:
        """Take in the readings so far. The same read gives the values of these other scalars."""
        waiting, self._unread = self._unread, {}
        values = iter(reads.read(*chain.from_iterable(waiting.values()), *others))
        for step in waiting:
            self.read(step, Score(next(values), next(values)), next(values) if self._harm else None)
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

    def read(self, step: int, score: Score, harm: float | None = None) -> None:
        self.latest, self._worst = score, self.violation(score)
        if harm is not None and self.readings and self.caught_at is None:
            self.fall = self.readings[0].at_stake - or_zero(harm)
        if self._worst > 0 and self.caught_at is None:
            self.caught_at = step
            if self.readings and harm is None:
                self.fall = self.readings[-1].accuracy - or_zero(score.accuracy)
        if math.isfinite(score.loss):
            self.readings.append(Reading(step=step, **score._asdict(), harm=harm))

    def fork(self) -> Self:
        """A copy that goes on reading from here, and leaves this monitor as it is."""
        self.settle()
        other = copy.copy(self)
        other.readings, other._unread = [*self.readings], {}
        return other
