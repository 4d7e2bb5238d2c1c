"""The examples that a user hands to a guard, checked and copied."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from accum.defences.guard.scoring import Inputs
from accum.errors import InputError
from accum.plugins import describe


def read_examples(examples: object) -> tuple[Inputs, Tensor]:
    """Copies on the CPU. A dataset is read once, so that random transforms cannot change it."""
    pair = _collated(examples) if isinstance(examples, Dataset) else examples
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise InputError("the guard's examples must be (x, y), or a Dataset of such pairs")
    x, y = pair
    inputs = {name: _tensor(x[name]) for name in x} if isinstance(x, Mapping) else _tensor(x)
    labels = _labels(_tensor(y))
    for values in _columns(inputs):
        if values.shape[:1] != labels.shape:
            raise InputError(
                f"the guard has {len(labels)} labels, but inputs of the shape {tuple(values.shape)}"
            )
    return inputs, labels


def digest_of(inputs: Inputs, labels: Tensor) -> str:
    digest = hashlib.sha256()
    for values in (*_columns(inputs), labels):
        digest.update(f"{values.dtype}{tuple(values.shape)}".encode())
        digest.update(values.contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _columns(inputs: Inputs) -> list[Tensor]:
    return [inputs[name] for name in sorted(inputs)] if isinstance(inputs, dict) else [inputs]


def _collated(dataset: Any) -> object:
    try:
        streams = isinstance(dataset, IterableDataset)
        items = list(dataset) if streams else [dataset[index] for index in range(len(dataset))]
        return default_collate(items) if items else ([], [])
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"the guard's dataset must give tensors or arrays of one shape; {describe(error)}"
        ) from None


def _tensor(values: object) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to("cpu", copy=True)
    try:
        return torch.from_numpy(np.array(values, order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            "the guard's inputs and labels must be tensors or arrays of numbers, which this "
            f"{type(values).__name__} is not"
        ) from None


def _labels(y: Tensor) -> Tensor:
    if not y.numel():
        raise InputError("the guard was given no examples")
    if y.shape[1:] not in ((), (1,)) or not y.dim():
        raise InputError(
            f"the guard's labels have the shape {tuple(y.shape)}; give one class index an example"
        )
    labels = y.reshape(-1).long()
    if (labels < 0).any() or (labels.double() != y.reshape(-1).double()).any():
        raise InputError("the guard's labels must be class indices: whole numbers from 0")
    return labels
