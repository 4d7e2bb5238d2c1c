"""Put a strategy back as it was, inside the very objects that it and its user hold."""

import io
import logging
import socket
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from accum.defences.guard.standalone import Guard
from accum.flower.strategies import AnyStrategy

Undo = Callable[[], None]
# An object that holds one of these, as a writer of logs does, has effects that cannot be undone.
OUTSIDE = (
    io.IOBase, socket.socket, threading.Thread, type(threading.Lock()), type(threading.RLock()),
)  # fmt: skip


def snapshot(strategy: AnyStrategy) -> Undo:
    """Returns what undoes all later changes. It leaves alone callbacks, guards, and a privacy
    accountant, since a refused round has spent its privacy too."""
    steps = _undoing(strategy, {})[0]

    def restore() -> None:
        for step in steps:
            step()

    return restore


def _undoing(thing: Any, seen: dict[int, object]) -> tuple[list[Undo], bool]:
    """The steps for this and all that it holds, and whether any of that is of ``OUTSIDE``."""
    if isinstance(thing, OUTSIDE):
        return [], True
    is_callback = callable(thing) and not isinstance(thing, nn.Module)
    if id(thing) in seen or is_callback or isinstance(thing, Guard | ModuleType | logging.Logger):
        return [], False
    seen[id(thing)] = thing
    steps: list[Undo] = []
    parts: list[Any] = []
    if isinstance(thing, Tensor):
        return [partial(_refill, thing, thing.data, thing.detach().clone())], False
    if isinstance(thing, np.ndarray):
        return [partial(np.copyto, thing, thing.copy())] * thing.flags.writeable, False
    if isinstance(thing, dict):
        steps = [thing.clear, partial(thing.update, dict(thing))]
        parts = [value for key, value in thing.items() if str(key) != "accountant"]
    elif isinstance(thing, list | deque):
        steps, parts = [thing.clear, partial(thing.extend, list(thing))], list(thing)
    elif isinstance(thing, set):
        steps = [thing.clear, partial(thing.update, set(thing))]
    elif isinstance(thing, tuple):
        parts = list(thing)
    elif hasattr(thing, "__dict__"):
        steps, outside = _undoing(vars(thing), seen)
        if isinstance(thing, AnyStrategy | nn.Module):
            return steps, False
        return [] if outside else steps, outside
    found = [_undoing(part, seen) for part in parts]
    return [*steps, *(step for inner, _ in found for step in inner)], any(o for _, o in found)


@torch.no_grad()
def _refill(tensor: Tensor, memory: Tensor, values: Tensor) -> None:
    if memory.layout != torch.strided or not memory.equal(values):
        memory.copy_(values)
    tensor.data = memory
