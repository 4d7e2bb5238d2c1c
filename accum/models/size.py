"""The limit on a model's size, which is applied before its weights are allocated."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import torch
from torch.overrides import TorchFunctionMode

from accum.errors import InputError

COPIES = 12  # the victim, its forks, the optimiser's state and the attacker's gradients
BYTES_A_WEIGHT = 4
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
ALLOCATORS = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)


@cache
def memory() -> int:
    """The machine's bytes, or the container's if it has fewer."""
    texts = [path.read_text().strip() for path in map(Path, CONTAINER_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])


def check_size(count: int, subject: str, advice: str) -> None:
    most = memory() // (COPIES * BYTES_A_WEIGHT)
    if count > most:
        raise InputError(
            f"{subject} {count:,} weights. A run holds about {COPIES} copies of them, "
            f"{count * COPIES * BYTES_A_WEIGHT / 1e9:,.1f} GB, but there are {memory() / 1e9:,.1f} "
            f"GB of memory, so the limit is {most:,} weights; {advice}"
        )


class Tally(TorchFunctionMode):
    """Stops a user's factory at the allocation that would pass the limit. Building on the meta
    device would be quicker, but spoils whatever the factory keeps for its next call."""

    count = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in ALLOCATORS and str(kwargs.get("device")) != "meta":
            sizes = args or [kwargs.get("size", ())]
            self.count += math.prod(map(int, sizes[0] if isinstance(sizes[0], Sequence) else sizes))
            check_size(self.count, "it makes at least", "use a smaller model")
        return func(*args, **kwargs)
