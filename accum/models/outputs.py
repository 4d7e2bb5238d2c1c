"""From whatever a user's model returns to one logit for each class."""

from collections.abc import Mapping

import torch
from torch import Tensor

NAMES = ("logits", "logit", "out")


def pick(output: object, size: int, classes: int) -> tuple[Tensor, str]:
    """The tensor that holds the scores of ``size`` examples, and where in ``output`` it is."""
    parts = _parts(output)
    tensors = {place: part for place, part in parts.items() if isinstance(part, Tensor)}
    for width in (classes, 1) if classes == 2 else (classes,):
        fitting = [place for place, part in tensors.items() if _holds(part, size, width)]
        if len(fitting) > 1 and not isinstance(output, tuple | list):
            raise ValueError(f"{' and '.join(fitting)} could both be the logits; name one `logits`")
        if fitting:
            return tensors[fitting[0]], fitting[0]
    shapes = ", ".join(str(tuple(part.shape)) for part in tensors.values())
    found = f"the shape {shapes}" if shapes else f"a {type(output).__name__} with no logits"
    raise ValueError(f"{size} examples give {found}, not ({size}, {classes})")


def as_logits(scores: Tensor, size: int) -> Tensor:
    """One logit z becomes (0, z), whose cross-entropy is z's binary cross-entropy."""
    if scores.dim() != 2:
        scores = scores.reshape(size, -1)
    if scores.dtype in (torch.float16, torch.bfloat16):
        scores = scores.float()
    return torch.cat([torch.zeros_like(scores), scores], 1) if scores.shape[1] == 1 else scores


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


def _holds(part: Tensor, size: int, width: int) -> bool:
    """Axes of length 1 do not count: a model may leave some, or squeeze them all away."""
    long = [length for length in part.shape if length != 1]
    return part.is_floating_point() and long == [n for n in (size, width) if n != 1]
