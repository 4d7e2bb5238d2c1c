"""The built-in networks, and the limit on any network's size.

``front`` standardises their inputs.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.memory import memory
from accum.models.gradients.basic import FastPath, KnownModel

CIFAR = (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)
MNIST = (0.1307,), (0.3081,)
COPIES = 12  # the victim, its forks, the optimiser's state and the attacker's gradients
BYTES_A_WEIGHT = 4
ALLOCATORS = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)

Norm = Callable[[int], nn.Module]
Shape = tuple[int, ...]


class Standardise(nn.Module):
    """The layer in front of a model that applies ``data.mean`` and ``data.std``. Its constants
    are no part of a state dict, so a checkpoint's keys stay as they are."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float], shape: Sequence[int]) -> None:
        super().__init__()
        for name, values in (("mean", mean), ("std", std)):
            rest = shape[1:] if len(values) > shape[0] else [1] * (len(shape) - 1)
            tensor = torch.tensor(values, dtype=torch.float32).view(-1, *rest)
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.std).to(self.std.dtype)


Front = Standardise | None


def requested(data: Dataset) -> Front:
    return Standardise(data.mean, data.std, data.shape) if data.mean and data.std else None


def customary(shape: Sequence[int]) -> Standardise:
    """CIFAR-10's statistics for colour images and MNIST's for grey ones."""
    mean, std = CIFAR if shape[0] == 3 else MNIST
    return Standardise(mean, std, shape)


class BuiltIn(nn.Sequential, KnownModel):
    """A container that is quick to copy, which a trial does thousands of times. Its layers hold
    only weights, buffers and constants, and its last one gives the logits."""

    takes_products = True

    def may_take(self, path: FastPath) -> bool:
        return True

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return _copied(self, memo)


def _copied(layer: Any, memo: dict[int, Any]) -> Any:
    new = memo[id(layer)] = object.__new__(type(layer))
    own = vars(new)
    for name, value in vars(layer).items():
        own[name] = value.copy() if isinstance(value, dict | set) else value
    for name in ("_parameters", "_buffers"):
        own[name] = {key: _cloned(tensor, memo) for key, tensor in own[name].items()}
    own["_modules"] = {key: _copied(child, memo) for key, child in layer._modules.items()}
    return new


def _cloned(tensor: Tensor | None, memo: dict[int, Any]) -> Tensor | None:
    if tensor is None:
        return None
    if id(tensor) not in memo:
        data = tensor.detach().clone()
        is_weight = isinstance(tensor, nn.Parameter)
        memo[id(tensor)] = nn.Parameter(data, tensor.requires_grad) if is_weight else data
    return memo[id(tensor)]


def group_norm(channels: int) -> nn.Module:
    """The authors' 32 groups, or as many as leave two channels in each."""
    return nn.GroupNorm(math.gcd(32, max(1, channels // 2), channels), channels)


def small_cnn(shape: Shape, classes: int, norm: Norm, width: int, front: Front) -> BuiltIn:
    """Three stride-2 convolutions and a linear layer; 11k weights on MNIST."""
    channels, height, breadth = shape
    layers: list[nn.Module] = []
    for wide in (width, 2 * width, 4 * width):
        layers += [nn.Conv2d(channels, wide, 3, 2, 1, bias=False), norm(wide), nn.ReLU(True)]
        channels, height, breadth = wide, (height + 1) // 2, (breadth + 1) // 2
    return _behind(front, [*layers, nn.Flatten(), nn.Linear(channels * height * breadth, classes)])


def narrow_resnet(shape: Shape, classes: int, norm: Norm, width: int, front: Front) -> BuiltIn:
    """One residual block in each of three stages."""
    from torchvision.models.resnet import BasicBlock

    def halving(wide: int) -> nn.Module:
        shortcut = nn.Sequential(nn.Conv2d(wide, 2 * wide, 1, 2, bias=False), norm(2 * wide))
        return BasicBlock(wide, 2 * wide, 2, shortcut, norm_layer=norm)

    return BuiltIn(
        front or customary(shape),
        nn.Conv2d(shape[0], width, 3, 1, 1, bias=False),
        norm(width),
        nn.ReLU(True),
        BasicBlock(width, width, norm_layer=norm),
        halving(width),
        halving(2 * width),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(4 * width, classes),
    )


def resnet18(shape: Shape, classes: int, norm: Norm, width: int, front: Front) -> BuiltIn:
    """The authors' variant: a 3×3 stride-1 stem with the max-pool kept, and torchvision's keys."""
    import torchvision.models

    stock = torchvision.models.resnet18(num_classes=classes, norm_layer=norm)
    layers = OrderedDict(standardise=front or customary(shape), **dict(stock.named_children()))
    layers["conv1"] = stem = nn.Conv2d(shape[0], width, 3, 1, 1, bias=False)
    nn.init.kaiming_normal_(stem.weight, mode="fan_out", nonlinearity="relu")
    layers["flatten"] = nn.Flatten()
    layers.move_to_end("fc")
    return BuiltIn(layers)


def mlp(shape: Shape, classes: int, norm: Norm, width: int, front: Front) -> BuiltIn:
    """Two hidden layers, for rows or for images."""
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs in (math.prod(shape), width):
        layers += [nn.Linear(inputs, width, bias=False), norm(width), nn.ReLU(True)]
    return _behind(front, [*layers, nn.Linear(width, classes)])


def _behind(front: Front, layers: list[nn.Module]) -> BuiltIn:
    """The layers keep their numbers, and so their keys, with or without a front."""
    first = [] if front is None else [("standardise", front)]
    return BuiltIn(OrderedDict([*first, *((str(n), layer) for n, layer in enumerate(layers))]))


def check_size(count: int, subject: str, advice: str) -> None:
    """The limit on a model's size, to be applied before its weights are allocated."""
    most = memory() // (COPIES * BYTES_A_WEIGHT)
    if count > most:
        raise InputError(
            f"{subject} {count:,} weights. A run holds about {COPIES} copies of them, "
            f"{count * COPIES * BYTES_A_WEIGHT / 1e9:,.1f} GB, but there are {memory() / 1e9:,.1f} "
            f"GB of memory, so the limit is {most:,} weights; {advice}"
        )


class SizeLimit(TorchFunctionMode):
    """Stops a user's factory at the allocation that would pass the limit. Building on the meta
    device would be quicker, but spoils whatever the factory keeps for its next call."""

    count = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in ALLOCATORS and str(kwargs.get("device")) != "meta":
            sizes = args or [kwargs.get("size", ())]
            self.count += math.prod(map(int, sizes[0] if isinstance(sizes[0], Sequence) else sizes))
            check_size(self.count, "it makes at least", "use a smaller model")
        return func(*args, **kwargs)
