"""Thresholds that give a stated false-alarm rate on a clean stream."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from accum.data.images import Batch
from accum.defences.base import Context
from accum.errors import InputError
from accum.models.gradients import flat, gradient

MOST_BATCHES = 10_000


def calibration_batches(context: Context, scores_per_batch: int = 1) -> int:
    """As configured, or more if the rate needs them: n scores resolve no rate under 1/(n + 1)."""
    config = context.config
    needed = (1 / config.false_alarm_rate - 1) / scores_per_batch
    if needed > max(MOST_BATCHES, config.calibration_batches):
        raise InputError(
            f"defence.false_alarm_rate: {config.false_alarm_rate:g} takes {needed:.0f} clean "
            "batches to calibrate; raise it, or set defence.calibration_batches that high"
        )
    return max(config.calibration_batches, math.ceil(needed - 1e-9))


def clean_run(context: Context) -> Iterator[tuple[nn.Module, Batch, nn.Module]]:
    """The model before each step of clean training, the step's batch, and the model after it.

    The model moves while it learns, so a threshold set on the burn-in model alone would be too
    tight from the second round on.
    """
    learner = context.learner.fork()
    for step in range(calibration_batches(context)):
        batch, before = context.clean_batch(step), learner.fork().model
        learner.step(flat(gradient(learner.model, batch)))
        yield before, batch, learner.model


def lower_threshold(clean_scores: Tensor, rate: float) -> float:
    """A new clean score falls below this with a probability of about ``rate``.

    The k-th smallest of n exchangeable scores is undercut with probability k/(n + 1).
    """
    rank = max(1, int(rate * (len(clean_scores) + 1)))
    return float(torch.kthvalue(clean_scores.flatten().cpu(), rank).values)
