"""The networks and the defence of the known breaks that accum does not have built in."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

import accum

WIDTH = 64


def _mlp(inputs: int, classes: int, after: Callable[[], list[nn.Module]]) -> nn.Module:
    first, second = ([nn.Linear(size, WIDTH), *after()] for size in (inputs, WIDTH))
    return nn.Sequential(*first, *second, nn.Linear(WIDTH, classes))


def one_layer(input_shape: Sequence[int], classes: int) -> nn.Module:
    return nn.Sequential(nn.Linear(input_shape[0], WIDTH), nn.ReLU(), nn.Linear(WIDTH, classes))


def relu(input_shape: Sequence[int], classes: int) -> nn.Module:
    return _mlp(input_shape[0], classes, lambda: [nn.ReLU()])


def layer_norm_gelu(input_shape: Sequence[int], classes: int) -> nn.Module:
    return _mlp(input_shape[0], classes, lambda: [nn.LayerNorm(WIDTH), nn.GELU()])


class Clamp(accum.Defence):
    def clip(self, update: Tensor) -> Tensor:
        return update.clamp(-0.01, 0.01)
