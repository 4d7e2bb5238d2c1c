"""Forward passes in eval mode: accuracy, loss, logits and penultimate features."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.anatomy import head_inputs
from accum.models.gradients.basic import FastPath, allows
from accum.models.modes import passive

CPU_CHUNK = 125  # small enough for activations to stay in the processor's cache
ACCELERATOR_CHUNK = 1000
ROWS_CHUNK = 4000


class Score(NamedTuple):
    accuracy: float
    loss: float


def score(model: nn.Module, batch: Batch, balanced: bool = False) -> Score:
    """Accuracy in percent and mean loss. Both are NaN if any output is not finite.

    A ``balanced`` accuracy is the mean recall over the classes that the batch holds.
    """
    outputs = logits(model, batch.x)
    correct = outputs.argmax(1) == batch.y
    loss = F.cross_entropy(outputs, batch.y)
    hits, mean_loss, finite = torch.stack([correct.sum(), loss, outputs.isfinite().all()]).tolist()
    if not finite:
        return Score(torch.nan, torch.nan)
    if not balanced:
        return Score(100 * hits / batch.size, mean_loss)
    sizes = batch.y.bincount().tolist()
    recalled = batch.y[correct].bincount(minlength=len(sizes)).tolist()
    recalls = [100 * right / size for right, size in zip(recalled, sizes, strict=True) if size]
    return Score(sum(recalls) / len(recalls), mean_loss)


def logits(model: nn.Module, images: Tensor) -> Tensor:
    """They have a gradient in the images, if those ask for one, and none otherwise."""
    if images.requires_grad and torch.is_grad_enabled():
        with passive(model, train=False):
            return model(images)
    size = _chunk_size(images)
    splits = len(images) > size and allows(model, FastPath.CHUNKS)
    with torch.no_grad(), passive(model, train=False):
        return torch.cat([model(chunk) for chunk in (images.split(size) if splits else [images])])


def _chunk_size(images: Tensor) -> int:
    if images.dim() == 2:
        return ROWS_CHUNK
    return CPU_CHUNK if images.device.type == "cpu" else ACCELERATOR_CHUNK


def features(model: nn.Module, images: Tensor) -> tuple[Tensor, Tensor]:
    """What the layer that gives the logits reads, and the predicted classes."""
    with head_inputs(model, images) as seen:
        predicted = logits(model, images).argmax(1)
    return torch.cat(seen), predicted
