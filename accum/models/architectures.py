"""The built-in networks. Each takes inputs in [0, 1], and ``front`` standardises those."""

import math
from collections import OrderedDict
from collections.abc import Callable

from torch import nn

from accum.models.built_in import BuiltIn
from accum.models.standardising import Standardise, customary

Norm = Callable[[int], nn.Module]
Shape = tuple[int, ...]
Front = Standardise | None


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
