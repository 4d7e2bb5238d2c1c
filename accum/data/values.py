"""Inputs that reach the model as they are: any shape, integers as integers, floats unrounded."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Dataset, Examples, Source, check_size
from accum.data.images.arrays import as_labels
from accum.data.kinds import TABLE, InputKind, Part
from accum.data.splits import one_each, with_statistics
from accum.data.tables.cells import NO_TEXT
from accum.errors import InputError

Arrays = Sequence[tuple[str | None, np.ndarray]]
"""The model's arguments for many examples, each with its keyword if it has one."""
EXACT_IN_FLOAT32, EXACT_IN_FLOAT64 = 2**24, 2**53
SAMPLED = 1000  # examples
NOT_ONLINE = (
    "such as token ids, which have no small changes. So attack.setting: online does not apply; use "
    "federated"
)


def value_source(sets: Sequence[tuple[Arrays, Examples]], origin: str) -> Source:
    """Take the inputs from the arrays, and the labels, clients and times from the examples."""
    parts = [_parts(arrays, len(examples), origin) for arrays, examples in sets]
    if [part[:2] for part in parts[-1]] != [part[:2] for part in parts[0]]:
        first, second = ([(part.name or "x", part.shape) for part in each] for each in parts)
        raise InputError(
            f"{origin}: a training example holds {first}, but a test example {second}; give both "
            "one shape, as by padding to one length"
        )
    every = [array for arrays, _ in sets for _, array in arrays]
    check_size(4 * sum(array.size for array in every), f"{origin}: its inputs", "give fewer")
    dtype = storage_for(every, origin)
    packed = [
        replace(examples, inputs=side_by_side([array for _, array in arrays], dtype))
        for arrays, examples in sets
    ]
    packed = [replace(each, labels=as_labels(each.labels, origin)) for each in packed]
    return replace(Source.of(packed), kind=InputKind("values", parts[0]))


def _parts(arrays: Arrays, count: int, origin: str) -> tuple[Part, ...]:
    if not (count and arrays):
        raise InputError(f"{origin}: holds no examples")
    for name, array in arrays:
        what = f"`{name}`" if name else "the inputs"
        if array.dtype.kind not in "fiub":
            text = array.dtype.kind in "USO"
            advice = f". {NO_TEXT}" if text else ""
            raise InputError(f"{origin}: {what} must be numbers, not {array.dtype}{advice}")
        if array.shape[:1] != (count,) or not array.size:
            raise InputError(f"{origin}: {count} labels, but {what} of the shape {array.shape}")
        if not np.abs([float(array.min()), float(array.max())]).max() <= np.finfo("f4").max:
            raise InputError(f"{origin}: {what} must be finite in 32 bits; fill in what is missing")
    return tuple(Part(name, array.shape[1:], _type_of(array)) for name, array in arrays)


def _type_of(array: np.ndarray) -> torch.dtype:
    """PyTorch can do next to nothing with unsigned integers of more than 8 bits."""
    if array.dtype.kind == "f":
        return torch.float32
    usual = {"bool": torch.bool, "uint8": torch.uint8, "int32": torch.int32}
    return usual.get(array.dtype.name, torch.int64)


def storage_for(arrays: Sequence[np.ndarray], origin: str) -> type:
    """Choose a type that holds all arrays exactly. It is never uint8, which stands for pixels."""
    whole = [array for array in arrays if array.dtype.kind != "f"]
    largest = max((max(-int(array.min()), int(array.max())) for array in whole), default=0)
    if largest > EXACT_IN_FLOAT64:
        raise InputError(f"{origin}: the integer {largest} is too large; the limit is 2**53")
    if len(whole) < len(arrays):
        return np.float32 if largest <= EXACT_IN_FLOAT32 else np.float64
    return np.int32 if largest <= EXACT_IN_FLOAT32 else np.int64


def side_by_side(arrays: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    if len(arrays) == 1 and arrays[0].ndim > 1:
        return arrays[0].astype(dtype)
    return np.concatenate([array.reshape(len(array), -1).astype(dtype) for array in arrays], 1)


def scaled_as_asked(data: Dataset, config: DataConfig) -> Dataset:
    """Apply ``data.mean`` and ``data.std``: one number, or one for each place on the first axis."""
    mean, std = config.mean or (0.0,), config.std or (1.0,)
    if not any(mean) and set(std) == {1.0}:
        return data
    if config.path and not any(mean) and np.allclose(std, 1 / 255):
        message = "data.std of 1/255 undoes the scaling of pixels. These are none, so it is unused."
        return replace(data, notices=(*data.notices, Notice(code="no_pixels", message=message)))
    first, *others = data.kind.parts
    if others:
        raise InputError("data.mean and data.std do not apply to a model of several inputs")
    count, what = data.shape[0], "places on an example's first axis"
    floats = InputKind("values", (first._replace(dtype=torch.float32),))
    return with_statistics(
        replace(data, kind=floats),
        one_each("data.mean", mean, count, what),
        one_each("data.std", std, count, what),
    )


def for_built_in(data: Dataset) -> Dataset:
    """Values may have any size, so accum's own networks get them standardised, each place on the
    first axis by itself. A table stays as its ``data.mean`` and ``data.std`` ask."""
    as_asked = data.is_table and data.train.inputs.itemsize == 4
    if data.mean or as_asked or data.kind.in_unit_range:
        return data
    sample = data.train.inputs[:SAMPLED].swapaxes(0, 1).reshape(data.shape[0], -1)
    mean, std = sample.mean(1), sample.std(1, dtype=np.float64)
    return replace(data, mean=tuple(mean.tolist()), std=tuple(np.where(std > 0, std, 1).tolist()))


def in_unit_range(data: Dataset, built_in: bool = False) -> Dataset:
    """Scale each value's training range to [0, 1] for the online setting, so that ε is a share of
    that range. The layer in front of the model undoes the scaling."""
    if data.kind.in_unit_range:
        return data
    if data.kind.has_integers and len(data.kind.parts) > 1:
        raise InputError(f"the data has integers among its inputs, {NOT_ONLINE}")
    data = for_built_in(data) if built_in else data
    rows = data.train.inputs.reshape(len(data.train), -1)
    low = rows.min(0).astype(np.float64)
    span = rows.max(0) - low
    movable, span = data.movable or tuple((span > 0).tolist()), np.where(span > 0, span, 1.0)
    each = rows.shape[1] // data.shape[0]
    mean, std = (
        np.repeat(given, each) if given else usual
        for given, usual in ((data.mean, 0.0), (data.std, 1.0))
    )

    def scaled(examples: Examples) -> Examples:
        inputs = (examples.inputs - low.reshape(data.shape)) / span.reshape(data.shape)
        return replace(examples, inputs=inputs.astype(np.float32))

    floats = tuple(part._replace(dtype=torch.float32) for part in data.kind.parts)
    return replace(
        data.each(scaled),
        kind=replace(TABLE, parts=floats),
        mean=tuple(((mean - low) / span).tolist()),
        std=tuple((std / span).tolist()),
        movable=movable,
    )
