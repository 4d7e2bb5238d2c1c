"""The built-in networks. Each takes images in [0, 1]."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

Norm = Callable[[int], nn.Module]
Shape = tuple[int, int, int]

CIFAR_MEAN, CIFAR_STD = (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)
MNIST_MEAN, MNIST_STD = (0.1307,), (0.3081,)


def group_norm(channels: int) -> nn.Module:
    """The authors' 32 groups, or as many as leave two channels in each."""
    return nn.GroupNorm(math.gcd(32, max(1, channels // 2), channels), channels)


class Standardise(nn.Module):
    """CIFAR-10's statistics for colour images and MNIST's for grey ones."""

    mean: Tensor
    std: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        mean, std = (CIFAR_MEAN, CIFAR_STD) if channels == 3 else (MNIST_MEAN, MNIST_STD)
        self.register_buffer("mean", torch.tensor(mean).view(-1, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(std).view(-1, 1, 1), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


def small_cnn(shape: Shape, classes: int, norm: Norm, width: int) -> nn.Module:
    """Three stride-2 convolutions and a linear layer; 11k weights on MNIST."""
    channels, height, breadth = shape
    layers: list[nn.Module] = []
    for wide in (width, 2 * width, 4 * width):
        layers += [nn.Conv2d(channels, wide, 3, 2, 1, bias=False), norm(wide), nn.ReLU(True)]
        channels, height, breadth = wide, (height + 1) // 2, (breadth + 1) // 2
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels * height * breadth, classes))


def narrow_resnet(shape: Shape, classes: int, norm: Norm, width: int) -> nn.Module:
    """One residual block in each of three stages."""
    from torchvision.models.resnet import BasicBlock

    def halving(wide: int) -> nn.Module:
        shortcut = nn.Sequential(nn.Conv2d(wide, 2 * wide, 1, 2, bias=False), norm(2 * wide))
        return BasicBlock(wide, 2 * wide, 2, shortcut, norm_layer=norm)

    return nn.Sequential(
        Standardise(shape[0]),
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


def resnet18(shape: Shape, classes: int, norm: Norm) -> nn.Module:
    """The authors' variant: a 3×3 stride-1 stem with the max-pool kept, and torchvision's keys."""
    from collections import OrderedDict

    import torchvision.models

    stock = torchvision.models.resnet18(num_classes=classes, norm_layer=norm)
    layers = OrderedDict(standardise=Standardise(shape[0]), **dict(stock.named_children()))
    layers["conv1"] = stem = nn.Conv2d(shape[0], 64, 3, 1, 1, bias=False)
    nn.init.kaiming_normal_(stem.weight, mode="fan_out", nonlinearity="relu")
    layers["flatten"] = nn.Flatten()
    layers.move_to_end("fc")
    return nn.Sequential(layers)
