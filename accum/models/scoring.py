"""Forward passes in eval mode: accuracy, loss, logits and penultimate features."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.metrics import Metric
from accum.models.anatomy import head_inputs
from accum.models.gradients.basic import FastPath, KnownModel, allows
from accum.models.modes import passive

CPU_CHUNK = 125  # small enough for activations to stay in the processor's cache
ACCELERATOR_CHUNK = 1000
ROWS_CHUNK = 4000
ACCURACY = Metric()


class Score(NamedTuple):
    accuracy: float
    loss: float


def score(model: nn.Module, batch: Batch, metric: Metric = ACCURACY) -> Score:
    """The metric in percent and the mean loss. Both are NaN if any output is not finite."""
    return Score(*unread_score(model, batch, metric).tolist())


def unread_score(model: nn.Module, batch: Batch, metric: Metric) -> Tensor:
    """The metric and the loss as a tensor on the batch's device, in float64."""
    outputs = logits(model, batch.x)
    found = torch.stack([metric.score(outputs, batch), F.cross_entropy(outputs, batch.y).double()])
    return found.where(outputs.isfinite().all(), torch.nan)


def logits(model: nn.Module, images: Tensor) -> Tensor:
    """The logits in eval mode. They have a gradient only if the images ask for one."""
    if images.requires_grad and torch.is_grad_enabled():
        with passive(model, train=False):
            return model(images)
    size = _chunk_size(model, images)
    splits = len(images) > size and allows(model, FastPath.CHUNKS)
    with torch.no_grad(), passive(model, train=False):
        return torch.cat([model(chunk) for chunk in (images.split(size) if splits else [images])])


def _chunk_size(model: nn.Module, images: Tensor) -> int:
    """A row of token ids grows far larger inside its model than one of a table."""
    if images.dim() == 2 and not (isinstance(model, KnownModel) and model.reads_integers):
        return ROWS_CHUNK
    return CPU_CHUNK if images.device.type == "cpu" else ACCELERATOR_CHUNK


def features(model: nn.Module, images: Tensor) -> tuple[Tensor, Tensor]:
    """What the layer that gives the logits reads, and the predicted classes."""
    with head_inputs(model, images) as seen:
        predicted = logits(model, images).argmax(1)
    return torch.cat(seen), predicted
