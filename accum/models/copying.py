"""Ways to fork a user's model, attack or defence where ``copy.deepcopy`` alone fails."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from accum.models.devices import fault_of
from accum.models.user.placing import change_attributes

Forked = TypeVar("Forked")


def fork(original: Forked, shared: Iterable[object]) -> Forked:
    """A deep copy, but for the ``shared`` objects and what has no copy, such as an open file."""
    new, memo = copy.copy(original), {id(thing): thing for thing in shared}
    memo[id(original)] = new
    with _Detaching():
        for name, value in vars(original).items():
            try:
                # A copy that fails half way must leave none of its parts in the memo.
                vars(new)[name] = copy.deepcopy(value, tried := dict(memo))
                memo = tried
            except TypeError as error:
                if fault_of(error):
                    raise
    return new


def copied(net: nn.Module, memo: dict[int, Any]) -> nn.Module:
    """A deep copy. A tensor that a pass left behind, as pruning does, loses its graph."""
    with _Detaching():
        return copy.deepcopy(net, memo)


class _Detaching(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def filled(fresh: nn.Module, net: nn.Module) -> nn.Module:
    """``fresh``, from the same factory, in the state of ``net``. This is for a model that holds
    something with no copy, or a function that is tied to the original's layers."""
    like = next(weight for weight in net.parameters() if weight.requires_grad)
    change_attributes(fresh.to(like.device), lambda tensor: tensor.to(like.device))
    for new, old in zip(fresh.parameters(), net.parameters(), strict=True):
        new.data = old.detach().clone()
        new.requires_grad_(old.requires_grad)
    for own, layer in zip(fresh.modules(), net.modules(), strict=True):
        own.training = layer.training
        for name, buffer in layer.named_buffers(recurse=False):
            own._buffers[name] = buffer.clone()
        for name, value in vars(layer).items():
            if isinstance(value, int | float | str):
                vars(own)[name] = value
            elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                vars(own)[name] = value.detach().clone()
    return fresh
