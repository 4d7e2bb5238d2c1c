"""Copies of a user's model that share its frozen weights, and whether those have stayed frozen."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from accum.defences.guard.gate import frozen, tensors
from accum.errors import InputError
from accum.models.copying import copied
from accum.models.devices import raise_if_fault
from accum.plugins import describe


class Uncopied(InputError):
    """``accepts`` can still check such a model."""


def for_serving(model: nn.Module, share: bool = True) -> nn.Module:
    """Unlike ``data``, ``detach`` keeps the counter of writes, which ``Shared`` reads."""
    shared = frozen(model).values() if share else ()
    memo: dict[int, Any] = {id(weight): nn.Parameter(weight.detach(), False) for weight in shared}
    try:
        copy = copied(model, memo)
    except Exception as error:
        raise_if_fault(error)
        raise Uncopied(
            f"the guard serves a copy of the model, but copy.deepcopy fails: {describe(error)}"
        ) from None
    with suppress(NotImplementedError):  # a module of torch.export
        copy.eval()
    return copy


class Watching(TorchFunctionMode):
    """Stops a pass at the first use of a model's own tensors."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._names, self.name = {id(tensor): name for name, tensor in tensors(model).items()}, ""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        for value in tree_leaves((args, kwargs)):
            if id(value) in self._names:
                self.name = self._names[id(value)]
                raise Uncopied(self.name)
        return func(*args, **(kwargs or {}))


class Shared:
    """The weights that a copy shares with ``original``, as they are now."""

    def __init__(self, original: nn.Module) -> None:
        self._weights = [w for w in frozen(original).values() if not w.is_inference()]
        self._views = [weight.detach() for weight in self._weights]
        self._versions = self._writes()
        self._digest = _digest(self._views)

    @property
    def about_to_change(self) -> bool:
        return any(weight.requires_grad for weight in self._weights)

    def doubt(self) -> None:
        """Have the values compared next time. PyTorch counts neither a write to ``data`` nor a
        fused optimiser's."""
        self._versions = []

    def have_changed(self) -> bool:
        """Loading a checkpoint writes the same values again, which changes nothing."""
        if (versions := self._writes()) != self._versions or self.about_to_change:
            if _digest(self._views) != self._digest:
                return True
            self._versions = versions
        return False

    def _writes(self) -> list[int]:
        return [view._version for view in self._views]


def _digest(weights: list[Tensor]) -> bytes:
    digest = hashlib.sha256()
    for weight in weights:
        digest.update(weight.reshape(-1).cpu().view(torch.uint8).numpy().data)
    return digest.digest()
