"""The score of each class and group."""

import torch
from torch import nn

from accum.data.dataset import Batch, Dataset
from accum.metrics import Metric
from accum.models.scoring import logits
from accum.outcome import Slice


def scores(model: nn.Module, examples: Batch, data: Dataset) -> dict[str, float]:
    """By each slice's name. A model whose outputs are not finite has no right answer."""
    outputs, metrics = logits(model, examples.x), Metric.slices(data.classes, data.groups)
    found = torch.stack([metric.score(outputs, examples) for metric in metrics])
    values = found.where(outputs.isfinite().all(), 0).tolist()
    return {metric.name: round(value, 9) for metric, value in zip(metrics, values, strict=True)}


def measure_slices(
    clean: nn.Module, before: nn.Module, after: nn.Module, examples: Batch, data: Dataset
) -> dict[str, Slice]:
    """The three models are burn-in's, and those on either side of the trigger."""
    found = [scores(model, examples, data) for model in (clean, before, after)]
    present = {
        metric.name: Metric("recall", metric.of, metric.index) if metric.kind != "group" else metric
        for metric in Metric.slices(data.classes, data.groups)
    }
    sizes = torch.stack([metric.targets(examples).sum() for metric in present.values()]).tolist()
    return {
        name: Slice(size, *(each[name] if size else None for each in found))
        for name, size in zip(present, sizes, strict=True)
    }
