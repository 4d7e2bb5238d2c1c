"""Validate before commit: try each update on a trusted batch and roll it back if the loss jumps."""

from torch import nn

from accum.config.defence import DefenceConfig
from accum.defences.base import Context, Defence
from accum.defences.calibration import clean_run, upper_threshold
from accum.models.scoring import score


class Validate(Defence):
    stateless = True

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        return config.trusted

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.trusted = context.trusted.batch(slice(None), context.device)
        jumps = [self.jump(before, after) for before, _, after in clean_run(context)]
        self.largest_jump = upper_threshold(jumps, self.config.false_alarm_rate)

    def jump(self, before: nn.Module, after: nn.Module) -> float:
        return score(after, self.trusted).loss - score(before, self.trusted).loss

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        return self.jump(before, after) <= self.largest_jump  # False for NaN too
