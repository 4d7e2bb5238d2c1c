"""Context managers under which random draws repeat, and leave the caller's generators alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

CPU = torch.device("cpu")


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
