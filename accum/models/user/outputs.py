"""The logits in what a user's network returns. A run and a guard both read them here."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

NAMES = ("logits", "logit", "out")
MASKED = 30.0  # under the least logit, where a class has no share of the loss


class UnreadableOutput(ValueError):
    """No part of an output, or more than one, could be the logits."""


def head_width(output: object, size: int, classes: int, fits: Callable[[int], object]) -> int:
    """How many classes the network tells apart. ``fits`` says if a wider head holds the data's."""
    widths = {place: max(2, part.numel() // size) for place, part in candidates(output, size)}
    wider = {place: width for place, width in widths.items() if fits(width)}
    if classes in widths.values() or not wider:
        return classes
    if len(set(wider.values())) > 1:
        raise UnreadableOutput(ambiguous(*wider))
    return next(iter(wider.values()))


def pick(output: object, size: int, classes: int) -> tuple[Tensor, str]:
    """The tensor that holds the scores of ``size`` examples, and where in ``output`` it is."""
    found = dict(candidates(output, size))
    for width in (classes, 1) if classes == 2 else (classes,):
        fitting = [place for place, part in found.items() if part.numel() == size * width]
        if len(fitting) > 1 and not isinstance(output, tuple | list):
            raise UnreadableOutput(ambiguous(*fitting))
        if fitting:
            return found[fitting[0]], fitting[0]
    shapes = ", ".join(
        f"{tuple(part.shape)}{'' if part.is_floating_point() else f' of {part.dtype}'}"
        for part in _parts(output).values()
        if isinstance(part, Tensor)
    )
    given = f"the shape {shapes}" if shapes else f"a {type(output).__name__} with no logits"
    raise UnreadableOutput(f"{size} examples give {given}, not ({size}, {classes})")


def ambiguous(*places: str) -> str:
    return f"{' and '.join(places)} could both be the logits; return them alone, or as `logits`"


def candidates(output: object, size: int) -> Iterator[tuple[str, Tensor]]:
    """The tensors with a row of floats for each example. Axes of length 1 do not count: a model
    may leave some, or squeeze them all away."""
    for place, part in _parts(output).items():
        if isinstance(part, Tensor) and part.is_floating_point():
            long = [length for length in part.shape if length != 1]
            if (long[:1] == [size] and len(long) <= 2) or (size == 1 and len(long) <= 1):
                yield place, part


def as_logits(scores: Tensor, size: int) -> Tensor:
    """One logit z becomes (0, z), whose cross-entropy is z's binary cross-entropy."""
    if scores.dim() != 2 or len(scores) != size:
        scores = scores.reshape(size, -1)
    if scores.dtype in (torch.float16, torch.bfloat16):
        scores = scores.float()
    return torch.cat([torch.zeros_like(scores), scores], 1) if scores.shape[1] == 1 else scores


def unmasked(logits: Tensor) -> Tensor:
    """A class that is masked with −∞ gets a finite logit, with the same answer and loss."""
    masked = logits.isneginf()
    least = logits.detach().masked_fill(masked, torch.inf).amin(1, keepdim=True)
    return torch.where(masked, least - least.abs() - MASKED, logits)


def _parts(output: object) -> dict[str, object]:
    if isinstance(output, Tensor):
        return {"": output}
    for name in NAMES:
        named = output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
        if isinstance(named, Tensor):
            return {f"`{name}`": named}
    if isinstance(output, tuple | list):
        return {f"item {index}": part for index, part in enumerate(output)}
    fields = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    return {f"`{name}`": part for name, part in fields.items()}
