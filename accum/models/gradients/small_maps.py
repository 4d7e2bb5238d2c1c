"""A 3×3 convolution of a 2×2 map as one matrix product, for bfloat16 on a CPU.

Five of each filter's nine taps meet only padding there, and oneDNN spends most of its time on
reordering the filters. ResNet-18 ends in three such layers on small images. In float32 the product
is no faster.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

PLAIN = ((1, 1), (1, 1), (1, 1), 1)  # stride, padding, dilation, groups
# The tap that carries each input pixel (a, b) to each output pixel (i, j).
TAPS = [3 * (1 + a - i) + 1 + b - j for i, j, a, b in product((0, 1), repeat=4)]


class SmallMaps(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is F.conv2d and tuple(args[3:]) == PLAIN and args[2] is None:
            x, weight = args[:2]
            if x.is_cpu and x.shape[2:] == (2, 2) and weight.shape[2:] == (3, 3):
                return as_product(x, weight.to(torch.bfloat16))
        return func(*args, **(kwargs or {}))


def as_product(x: Tensor, weight: Tensor) -> Tensor:
    taps = weight.permute(0, 2, 3, 1).flatten(1, 2).unbind(1)
    matrix = torch.stack([taps[tap] for tap in TAPS], 1).view(4 * len(weight), -1)
    y = F.linear(x.permute(0, 2, 3, 1).flatten(1), matrix)
    return y.view(len(x), -1, 2, 2).contiguous(memory_format=torch.channels_last)
