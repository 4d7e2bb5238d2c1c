"""The outputs of a network's frozen start for a whole dataset, computed once and cached."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import torch
from torch import nn

from accum.data.dataset import Dataset, check_size
from accum.files import cache_folder, replacing
from accum.models.devices import Compute, raise_if_fault, repeatable
from accum.models.modes import threads
from accum.models.user.comparisons import same
from accum.models.user.tail import TOLERANCE, Cut
from accum.models.user.template import digest_of
from accum.models.user.wrapper import UserModel
from accum.progress import Progress
from accum.randomness import CPU

CACHE_VERSION = 1
CHUNK, TRACED = 64, 7  # examples
STAGE = "frozen part"


def past_the_frozen_start(
    make: Callable[[], UserModel], data: Dataset, compute: Compute, progress: Progress
) -> tuple[Dataset, nn.Module] | None:
    """The same examples as the rest of the network gets them, and that rest. None if the network
    has no such start, or its outputs would not fit in memory. ``compute`` has its config."""
    model = make()
    recipe = CACHE_VERSION, torch.__version__, data.fingerprint, digest_of(model.users_network)
    file = cache_folder("outputs") / f"{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.npz"
    try:
        with warnings.catch_warnings(action="ignore"):
            cut = Cut(model, few := data.train.batch(slice(TRACED), CPU).x)
            width = sum(math.prod(part.shape) for part in cut.kind.parts)
            check_size(8 * width * sum(map(len, data.sets)), "", "")
            rows = _cached(file, len(data.sets))
            now = torch.tensor(cut.rows(few))
            if rows and not same(torch.tensor(rows[0][:TRACED]), now, TOLERANCE):
                rows = None  # the digest cannot see all that a model's code depends on
    except Exception as error:  # whatever it is, the whole network will run, or say what is wrong
        raise_if_fault(error)
        return None
    chunks = compute(_outputs, make, data, torch.get_num_threads())
    if not (rows := rows or _collected(chunks, data, progress, file)):
        return None
    found = iter(rows)
    stored = data.each(lambda examples: replace(examples, inputs=next(found)))
    return replace(stored, kind=cut.kind, mean=None, std=None, movable=None, features=()), cut.tail


def _cached(file: Path, count: int) -> list[np.ndarray] | None:
    try:
        with np.load(file, allow_pickle=False) as archive:
            return [archive[f"arr_{number}"] for number in range(count)]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return None


def _outputs(
    make: Callable[[], UserModel], data: Dataset, cores: int, device: torch.device
) -> Iterator[np.ndarray | None]:
    """Each set's outputs in chunks, up to a None if some example does not allow the cut."""
    try:
        cores = min(cores, os.cpu_count() or 1)
        with warnings.catch_warnings(action="ignore"), threads(cores), repeatable(device, False):
            cut = Cut(model := make(), data.train.batch(slice(TRACED), CPU).x)
            model.to(device)
            for examples in data.sets:
                for first in range(0, len(examples), CHUNK):
                    yield cut.rows(examples.batch(slice(first, first + CHUNK), device).x)
    except Exception as error:
        raise_if_fault(error)
        yield None


def _collected(
    chunks: Iterator[np.ndarray | None], data: Dataset, progress: Progress, file: Path
) -> list[np.ndarray] | None:
    sizes, rows = list(map(len, data.sets)), []
    total = sum(math.ceil(size / CHUNK) for size in sizes)
    for chunk in chunks:
        if chunk is not None:
            rows.append(chunk)
            progress.update(STAGE, len(rows), total)
    if len(rows) < total:
        return None
    found = np.split(np.concatenate(rows), np.cumsum(sizes)[:-1])
    with replacing(file) as scratch, scratch.open("wb") as written:
        np.savez(written, *found, allow_pickle=False)
    return found
