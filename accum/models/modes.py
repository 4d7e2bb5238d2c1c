"""Context managers that keep a pass over a model from leaving traces."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import nn

CPU = torch.device("cpu")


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
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed PyTorch's global generators (dropout, initialisation) and restore them afterwards."""
    on_cuda = device.type == "cuda"
    with torch.random.fork_rng([device] if on_cuda else []):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            torch.cuda.manual_seed(seed)
        yield


@contextmanager
def others_seeded(seed: int) -> Iterator[None]:
    """The same for Python's and NumPy's global generators, which a user's code may draw from."""
    pythons, numpys = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)


@contextmanager
def apart(seed: int = 0, device: torch.device = CPU) -> Iterator[None]:
    """For work that neither depends on its caller's state nor changes it."""
    with (
        seeded(seed, device),
        others_seeded(seed),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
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
