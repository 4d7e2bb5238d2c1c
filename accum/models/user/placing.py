"""Keeps all of a user's network on the device that accum chose, whichever its own code names."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class InPlaceOfCuda(TorchFunctionMode):
    """Inside, what asks for a CUDA device gets ``device``, as in ``x.to("cuda")``."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.was_asked = device, False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.cuda:
            func, args, kwargs = Tensor.to, (args[0], "cuda"), {}
        if func is Tensor.to and len(args) > 1:
            args = args[0], self._instead(args[1]), *args[2:]
        if "device" in kwargs:
            kwargs = kwargs | {"device": self._instead(kwargs["device"])}
        return func(*args, **kwargs)

    def _instead(self, named: object) -> object:
        is_cuda = isinstance(named, str | torch.device) and str(named).startswith("cuda")
        if not (is_cuda or type(named) is int):
            return named
        self.was_asked = True
        return self.device


@torch.no_grad()
def change_attributes(network: nn.Module, change: Callable[[Tensor], Tensor]) -> None:
    """``Module.to`` reaches only weights and buffers. This reaches the other tensors that a layer
    holds, also in its lists, tuples and dicts."""

    def changed(value: Any) -> Any:
        if type(value) is Tensor:
            return change(value)
        if type(value) is tuple:
            return tuple(map(changed, value))
        if type(value) in (list, dict):
            for key in list(value) if type(value) is dict else range(len(value)):
                value[key] = changed(value[key])
        return value

    for layer in network.modules():
        own = vars(layer)
        for name in own.keys() - {"_parameters", "_buffers", "_modules"}:
            own[name] = changed(own[name])


def on_the_cpu(network: nn.Module) -> nn.Module:
    change_attributes(network, Tensor.cpu)
    return network.cpu()
