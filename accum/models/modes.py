"""Context managers that keep a pass over a model from leaving traces."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def passive(model: nn.Module, train: bool) -> Iterator[None]:
    """Run in train or eval mode; afterwards the mode and all buffers are as they were."""
    was_training = model.training
    kept = [
        (module, name, buffer)
        for module in (model.modules() if train else ())
        for name, buffer in module.named_buffers(recurse=False)
    ]
    # Swapping in copies, unlike restoring values, keeps graphs that saved a buffer valid.
    for module, name, buffer in kept:
        module._buffers[name] = buffer.clone()
    model.train(train)
    try:
        yield
    finally:
        model.train(was_training)
        for module, name, buffer in kept:
            module._buffers[name] = buffer


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed PyTorch's global generators (dropout, initialisation) and restore them afterwards."""
    on_cuda = device.type == "cuda"
    with torch.random.fork_rng([device] if on_cuda else []):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            torch.cuda.manual_seed(seed)
        yield


@contextmanager
def threads(count: int) -> Iterator[None]:
    """The thread count decides the order of sums, so a replay must use its trial's."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
