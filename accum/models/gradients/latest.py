"""Remembers one result of a pass. A rehearsal and the round after it often ask for the same."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.networks import BuiltIn


class Latest:
    """Wraps ``work``, whose result must depend only on the batch and the model's tensors."""

    def __init__(self, work: Callable[[nn.Module, Batch], Tensor]) -> None:
        self._work = work
        self._given: list[Tensor] = []
        self._left: list[Tensor] = []

    def __call__(self, model: nn.Module, batch: Batch) -> Tensor:
        """The result of ``work``, with its change to the model's buffers. Nothing is remembered on
        a GPU, where comparing would wait, or of a user's model, which may have other state."""
        if not (batch.x.is_cpu and isinstance(model, BuiltIn)):
            return self._work(model, batch)
        buffers = list(model.buffers())
        given = [*batch, *model.parameters(), *buffers]
        if not (self._given and all(map(torch.equal, given, self._given))):
            kept = [tensor.detach().clone() for tensor in given]
            self._left = [self._work(model, batch), *map(torch.clone, buffers)]
            self._given = kept
        for buffer, left in zip(buffers, self._left[1:], strict=True):
            buffer.copy_(left)
        return self._left[0].clone()
