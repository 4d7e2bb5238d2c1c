"""Thresholds that give a stated false-alarm rate on a clean stream."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from accum.data.images import Batch
from accum.defences.base import Context
from accum.models.gradients import flat, gradient


def clean_run(context: Context) -> Iterator[tuple[nn.Module, Batch, nn.Module]]:
    """The model before each step of clean training, the step's batch, and the model after it.

    The model moves while it learns, so a threshold set on the burn-in model alone would be too
    tight from the second round on.
    """
    learner = context.learner.fork()
    for step in range(context.config.calibration_batches):
        batch, before = context.clean_batch(step), learner.fork().model
        learner.step(flat(gradient(learner.model, batch)))
        yield before, batch, learner.model


def lower_threshold(clean_scores: Tensor, rate: float) -> float:
    """A new clean score falls below this with a probability of about ``rate``.

    The k-th smallest of n exchangeable scores is undercut with probability k/(n + 1).
    """
    rank = max(1, int(rate * (len(clean_scores) + 1)))
    return float(torch.kthvalue(clean_scores.flatten().cpu(), rank).values)
