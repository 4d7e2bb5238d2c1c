"""Tells the errors of a device from those of the work, and says what to do about them."""

import re
from typing import Literal

import torch

from accum.config.schema import Config

Fault = Literal["memory", "device", "lost"]
# cuDNN, cuBLAS and the CPU's allocator raise plain RuntimeErrors.
MEMORY = re.compile(r"CUDA.*out of memory|_STATUS_ALLOC_FAILED|DefaultCPUAllocator: ")
DEVICE = re.compile(r"CUDA (driver |unknown )?error|cuDNN error|CU(BLAS|DNN|SOLVER)_STATUS_")


def fault_of(error: BaseException | None) -> Fault | None:
    """Looks behind the error too, since accum rewords what a user's model raises."""
    while error:
        text = str(error) if isinstance(error, RuntimeError) else ""
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or MEMORY.search(text):
            return "memory"
        if isinstance(error, torch.AcceleratorError) or DEVICE.search(text):
            return "device"
        error = error.__cause__ or error.__context__
    return None


def what_to_lower(config: Config, burn_in: bool) -> str:
    if burn_in:
        keys = "burn_in.batch_size"
    elif config.attack.online:
        keys = "victim.batch_size, attack.validation_batch"
    else:
        keys = "federation.sampled, federation.examples, attack.validation_batch"
    sharing = 0 < config.resources.gpus <= 0.5
    alone = "raise resources.gpus, so that fewer trials share a GPU, or " if sharing else ""
    return f"{alone}lower {keys} or the model's size"
