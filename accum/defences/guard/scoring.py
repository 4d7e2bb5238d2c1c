"""How many of the guard's examples a model gets right."""

import torch
from torch import Tensor

from accum.defences.guard.ledger import NO_SCORE


def hits_of(logits: Tensor, labels: Tensor) -> Tensor:
    hits = (logits.argmax(1) == labels).sum()
    return hits.where(logits.isfinite().all(), NO_SCORE)


def evenly(labels: Tensor) -> Tensor:
    """The indices of equally many examples of each class, on which accuracy is balanced accuracy.

    Weighting all examples instead would not give a count, and Clopper–Pearson needs one.
    """
    members = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
    fewest = min(map(len, members))
    return torch.cat([indices[:fewest] for indices in members]).sort().values
