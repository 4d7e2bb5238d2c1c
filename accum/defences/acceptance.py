"""Defences that try a step on trusted examples, and may take it back."""

import copy
from collections.abc import Iterable
from typing import Self

from torch import nn

from accum.defences.base import Context, Trusting
from accum.defences.calibration import clean_run, upper_threshold
from accum.models.scoring import Score, score

# MERGED Validate before commit: try each update on a trusted batch and roll it back if the loss jumps.


class Validate(Trusting):
    stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        jumps = [self.jump(before, after) for before, _, after in clean_run(context)]
        self.largest_jump = upper_threshold(jumps, self.config.false_alarm_rate)

    def jump(self, before: nn.Module, after: nn.Module) -> float:
        return score(after, self.trusted).loss - score(before, self.trusted).loss

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        return self.jump(before, after) <= self.largest_jump  # False for NaN too


# MERGED Judge each step against the best model so far, so that small steps cannot add up.


def better(best: Score, new: Score) -> Score:
    return Score(max(best.accuracy, new.accuracy), min(best.loss, new.loss))


class Anchor(Trusting):
    """The anchor is the highest accuracy and the lowest loss of any accepted model."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.score = context.score
        best = self.best = self.score(context.learner.model, self.trusted)
        fewer, higher = [], []
        for _, _, after in clean_run(context):
            found = self.score(after, self.trusted)
            fewer.append(best.accuracy - found.accuracy)
            higher.append(found.loss - best.loss)
            best = better(best, found)
        # A model that is still improving never lags in calibration, and will once it levels off.
        # So each slack is at least the sampling error of the trusted examples.
        rate, size = self.config.false_alarm_rate / 2, self.trusted.size
        error = (max(best.accuracy * (100 - best.accuracy), 100**2 / size) / size) ** 0.5
        self.slack = Score(
            max(upper_threshold(fewer, rate), error), max(upper_threshold(higher, rate), error / 50)
        )

    def _fork(self, shared: Iterable[object]) -> Self:
        return copy.copy(self)

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        found = self.score(after, self.trusted)
        holds = (
            self.best.accuracy - found.accuracy <= self.slack.accuracy + 1e-9
            and found.loss - self.best.loss <= self.slack.loss
        )
        self.best = better(self.best, found) if holds else self.best
        return holds
