"""Runs a user's model on operators that compute the same and can be differentiated again."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


@contextmanager
def plain_operators() -> Iterator[None]:
    with ExitStack() as stack:
        # Nothing is compiled unless Dynamo is loaded, and loading it takes a second.
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if torch.is_grad_enabled():
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            stack.enter_context(_without_checkpointing())
            stack.enter_context(_Substitutes())
        yield


class _Substitutes(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.hardsigmoid:
            result = F.relu6(args[0] + 3) / 6
            return args[0].copy_(result) if kwargs.get("inplace") else result
        if func in RECURRENT:
            with torch.backends.cudnn.flags(enabled=False):
                return func(*args, **kwargs)
        return func(*args, **kwargs)


@contextmanager
def _without_checkpointing() -> Iterator[None]:
    """A checkpointed segment would run again during the backward pass, on the usual operators and
    after the mode and buffers have been put back. PyTorch has no switch for it."""

    def nothing_around(*args: object, **kwargs: object) -> Iterator[None]:
        yield

    names = vars(torch.utils.checkpoint)
    direct: dict[str, object] = {
        name: nothing_around
        for name in ("_checkpoint_without_reentrant_generator" + end for end in ("", "_impl"))
        if name in names
    }
    direct["CheckpointFunction"] = SimpleNamespace(apply=lambda run, _, *args: run(*args))
    usual = {name: names[name] for name in direct}
    names.update(direct)
    try:
        yield
    finally:
        names.update(usual)


class _Shell(nn.Module):
    """Stands where a wrapper stood, so that the keys of the state dict stay as they were."""

    def __init__(self, name: str, inner: nn.Module) -> None:
        super().__init__()
        self._modules[name] = inner

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return next(self.children())(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_"):
                raise
            return getattr(next(self.children()), name)


def unwrapped(model: nn.Module) -> nn.Module:
    """Without ``torch.compile`` and ``nn.DataParallel``, at any depth."""
    if isinstance(model, torch.jit.ScriptModule):
        return model
    for name, child in list(model._modules.items()):
        model._modules[name] = None if child is None else unwrapped(child)
    vars(model).pop("_compiled_call_impl", None)
    if isinstance(model, nn.modules.batchnorm._BatchNorm) and model.running_mean is None:
        model.track_running_stats = False  # which is how it behaves, and what others ask
    if isinstance(model, nn.DataParallel) or type(model).__name__ == "OptimizedModule":
        return _Shell(*next(model.named_children()))
    return model
