"""How many of the guard's examples a model gets right."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn

from accum.defences.guard.ledger import NO_SCORE
from accum.errors import InputError
from accum.models.modes import buffers_kept, passive
from accum.models.user.wrapper import NAMES, as_logits

Inputs = Tensor | dict[str, Tensor]
"""A dict is passed to the model as keywords."""


def hits_of(logits: Tensor, labels: Tensor) -> Tensor:
    hits = (logits.argmax(1) == labels).sum()
    return hits.where(logits.isfinite().all(), NO_SCORE)


def evenly(labels: Tensor) -> Tensor:
    """The indices of equally many examples of each class, on which accuracy is balanced accuracy.

    Weighting all examples instead would not give a count, and Clopper–Pearson needs one.
    """
    members = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
    fewest = min(map(len, members))
    return torch.cat([indices[:fewest] for indices in members]).sort().values


def part_of(inputs: Inputs, index: Tensor | slice) -> Inputs:
    if isinstance(inputs, dict):
        return {name: values[index] for name, values in inputs.items()}
    return inputs[index]


def logits_of(model: nn.Module, inputs: Inputs, size: int, batch_size: int) -> Tensor:
    """Of a model that accum did not build, on that model's device."""
    held = list(chain(model.parameters(), model.buffers()))
    like = next((t for t in held if t.is_floating_point()), held[0] if held else torch.empty(0))

    def placed(values: Tensor) -> Tensor:
        casts = values.is_floating_point() and like.is_floating_point()
        # A copy, since a model may write into its input.
        return values.to(like.device, like.dtype if casts else values.dtype, copy=True)

    found = []
    with torch.no_grad(), _untouched(model):
        for start in range(0, size, batch_size):
            x = part_of(inputs, slice(start, start + batch_size))
            if isinstance(x, dict):
                output = model(**{name: placed(values) for name, values in x.items()})
            else:
                output = model(placed(x))
            found.append(_logits_in(output, min(batch_size, size - start)))
    return torch.cat(found)


@contextmanager
def _untouched(model: nn.Module) -> Iterator[None]:
    """Layers may each have a mode of their own, and a buffer that learns in eval mode would carry
    the examples out."""
    modes = [(layer, layer.training) for layer in model.modules()]
    try:
        with passive(model, train=False), buffers_kept(model):
            yield
    finally:
        for layer, training in modes:
            layer.training = training


def _logits_in(output: object, size: int) -> Tensor:
    named = (
        output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
        for name in NAMES
    )
    first = output[:1] if isinstance(output, tuple | list) else ()
    scores = next((part for part in (output, *named, *first) if isinstance(part, Tensor)), None)
    if scores is None:
        raise InputError(f"the model returned a {type(output).__name__} with no logits")
    # A model may leave axes of length 1, or squeeze a single example's away.
    long = [length for length in scores.shape if length != 1]
    if (
        not scores.is_floating_point()
        or (long[:1] != [size] and size > 1)
        or len(long) > 1 + (size > 1)
    ):
        raise InputError(
            f"the model returned {scores.dtype} of the shape {tuple(scores.shape)} for {size} "
            "examples; the guard needs one logit for each class, or a single logit"
        )
    return as_logits(scores.reshape(size, -1), size)
