"""Validate before commit: try each update on a trusted batch and roll it back if the loss jumps."""

from torch import nn

from accum.defences.base import Context, Trusting
from accum.defences.calibration import clean_run, upper_threshold
from accum.models.scoring import score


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
