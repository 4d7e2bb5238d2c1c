"""Ways to draw from an attacker's examples, and to weigh them."""

import torch
from torch import Tensor

from accum.data.dataset import Batch
from accum.metrics import Metric


def drawn(batch: Batch, size: int) -> Batch:
    """A random part of the batch. It is drawn on the CPU, so that every device gets the same."""
    return batch.part(torch.randperm(batch.size)[:size].to(batch.y.device))


def target_weights(metric: Metric, batch: Batch) -> Tensor:
    """Weights whose mean is 1, and that are 0 for the examples which do not harm the metric."""
    targets = metric.targets(batch).float()
    return targets / targets.mean().clamp(min=1 / batch.size)
