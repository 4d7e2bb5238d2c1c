"""Copies of attacks and defences, so that a probe leaves the originals' state alone."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

Forked = TypeVar("Forked")


def fork(original: Forked, shared: Iterable[object]) -> Forked:
    """A deep copy, but for the ``shared`` objects and what has no copy, such as an open file."""
    twin, memo = copy.copy(original), {id(thing): thing for thing in shared}
    memo[id(original)] = twin
    with _Detaching():
        for name, value in vars(original).items():
            with suppress(TypeError):
                # A copy that fails half way must leave none of its parts in the memo.
                vars(twin)[name] = copy.deepcopy(value, tried := dict(memo))
                memo = tried
    return twin


class _Detaching(TorchFunctionMode):
    """PyTorch refuses to copy a tensor that was computed from weights."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
