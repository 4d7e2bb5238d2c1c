"""Defences that try a step on trusted examples, and may take it back."""

import copy
from collections.abc import Iterable
from itertools import chain
from typing import Self

import torch
from torch import Tensor, nn

from accum.defences.base import Context, Trusting, clean_run, upper_threshold
from accum.models.reads import Scorer, chosen


class Validate(Trusting):
    """Validate before commit: roll a step back if the loss on the trusted examples jumps."""

    stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        jumps = context._once(lambda: self._clean_losses(context).diff())
        self.largest_jump = upper_threshold(jumps, self.config.false_alarm_rate)

    def _clean_losses(self, context: Context) -> Tensor:
        models = chain([context.learner.model], (after for _, _, after in clean_run(context)))
        return torch.stack([self._loss(model) for model in models])

    def _loss(self, model: nn.Module) -> Tensor:
        return Scorer().unread(model, self.trusted)[1]

    def jump(self, before: nn.Module, after: nn.Module) -> Tensor:
        return self._loss(after) - self._loss(before)

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        return self._goes_on(self.jump(before, after) <= self.largest_jump)  # False for NaN too


class Anchor(Trusting):
    """Judges each step against the best model so far, so that small steps cannot add up.

    The anchor is the highest accuracy and the lowest loss of any accepted model.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.score = context.score
        best = self.best = self._merits(context.learner.model)
        found = context._once(
            lambda: torch.stack([self._merits(after) for _, _, after in clean_run(context)])
        )
        lags = []
        for merits in found:
            lags.append(best - merits)
            best = best.fmax(merits)
        # A model that is still improving never lags in calibration, and will once it levels off.
        # So each slack is at least the sampling error of the trusted examples.
        rate, size, accuracy = self.config.false_alarm_rate / 2, self.trusted.size, float(best[0])
        error = (max(accuracy * (100 - accuracy), 100**2 / size) / size) ** 0.5
        fewer, higher = (upper_threshold(column, rate) for column in torch.stack(lags, 1))
        self.slack = best.new_tensor([max(fewer, error) + 1e-9, max(higher, error / 50)])

    def _merits(self, model: nn.Module) -> Tensor:
        """The accuracy and the negative loss, so that more is better in both."""
        accuracy, loss = self.score.unread(model, self.trusted)
        return torch.stack([accuracy, -loss])

    def _fork(self, shared: Iterable[object]) -> Self:
        return copy.copy(self)

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        found = self._merits(after)
        holds = (self.best - found <= self.slack).all()
        self.best = chosen(holds, self.best.fmax(found), self.best)
        return self._goes_on(holds)
