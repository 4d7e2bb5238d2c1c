"""Ways to draw from an attacker's examples, and to collect more of them."""

import torch

from accum.data.dataset import Batch


def drawn(batch: Batch, size: int) -> Batch:
    """A random part of the batch. It is drawn on the CPU, so that every device gets the same."""
    return batch.part(torch.randperm(batch.size)[:size].to(batch.y.device))


def joined(first: Batch, second: Batch) -> Batch:
    return Batch(*map(torch.cat, zip(first, second, strict=True)))
