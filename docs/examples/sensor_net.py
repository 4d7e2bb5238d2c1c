"""The tutorial's model factory."""

from torch import nn


def make(input_shape: tuple[int, ...], classes: int) -> nn.Module:
    (features,) = input_shape
    return nn.Sequential(
        nn.Linear(features, 32),
        nn.ReLU(),
        nn.Linear(32, 32),
        nn.ReLU(),
        nn.Linear(32, classes),
    )
