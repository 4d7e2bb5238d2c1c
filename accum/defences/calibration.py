"""Thresholds that give a stated false-alarm rate on a clean stream."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from accum.defences.base import CleanStep, Context
from accum.errors import InputError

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


def clean_run(context: Context) -> Iterator[CleanStep]:
    return context.clean_steps(calibration_batches(context))


def lower_threshold(clean_scores: Tensor, rate: float) -> float:
    """A new clean score falls below this with a probability of about ``rate``.

    The k-th smallest of n exchangeable scores is undercut with probability k/(n + 1).
    """
    rank = max(1, int(rate * (len(clean_scores) + 1)))
    return float(torch.kthvalue(clean_scores.flatten().cpu(), rank).values)


def upper_threshold(clean_scores: Tensor | list[float], rate: float) -> float:
    return -lower_threshold(-torch.as_tensor(clean_scores, dtype=torch.float64), rate)
