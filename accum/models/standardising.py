"""The layer in front of a model that applies ``data.mean`` and ``data.std``."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from accum.data.images import Dataset

CIFAR = (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)
MNIST = (0.1307,), (0.3081,)


class Standardise(nn.Module):
    """Its constants are no part of a state dict, so a checkpoint's keys stay as they are."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float], std: Sequence[float], shape: Sequence[int]) -> None:
        super().__init__()
        for name, values in (("mean", mean), ("std", std)):
            tensor = torch.tensor(values, dtype=torch.float32).view(-1, *[1] * (len(shape) - 1))
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


def requested(data: Dataset) -> Standardise | None:
    return Standardise(data.mean, data.std, data.shape) if data.mean and data.std else None


def customary(shape: Sequence[int]) -> Standardise:
    """CIFAR-10's statistics for colour images and MNIST's for grey ones."""
    mean, std = CIFAR if shape[0] == 3 else MNIST
    return Standardise(mean, std, shape)
