"""Context managers that keep a pass over a model from leaving traces."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import nn


@contextmanager
def passive(model: nn.Module, train: bool) -> Iterator[None]:
    """Run in train or eval mode; afterwards the mode and all buffers are as they were."""
    was_training = model.training
    with buffers_kept(model) if train else nullcontext():
        model.train(train)
        try:
            yield
        finally:
            model.train(was_training)


@contextmanager
def buffers_kept(model: nn.Module) -> Iterator[None]:
    kept = [
        (module, name, buffer)
        for module in model.modules()
        for name, buffer in module._buffers.items()
        if buffer is not None
    ]
    # Swapping in copies, unlike restoring values, keeps graphs that saved a buffer valid.
    for module, name, buffer in kept:
        module._buffers[name] = buffer.clone()
    try:
        yield
    finally:
        for module, name, buffer in kept:
            module._buffers[name] = buffer


@contextmanager
def threads(count: int) -> Iterator[None]:
    """The thread count decides the order of sums, so a replay must use its trial's."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
