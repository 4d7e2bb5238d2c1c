"""Convolutions as matrix products, for float32 on a GPU.

Without TF32, cuDNN's repeatable kernels reach only a small part of the speed of cuBLAS. A product
takes more launches, so it pays only in a CUDA graph.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
MOST_VALUES = 2**28  # of the patches, which hold each input once for each tap of the filter
Pair = Sequence[int]


class Products(TorchDispatchMode):
    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is aten.convolution.default and args[2] is None and _suits(*args[:2], *args[5:]):
            return convolved(args[0], args[1], *args[3:5])
        if func is aten.convolution_backward.default and _suits(*args[1:3], *args[6:10]):
            (gy, x, w, _, stride, padding), (for_x, for_w, for_bias) = args[:6], args[10]
            return (
                for_input(gy, x, w, stride, padding) if for_x else None,
                for_filter(gy, x, w, stride, padding) if for_w else None,
                gy.sum((0, 2, 3)) if for_bias else None,
            )
        return func(*args, **(kwargs or {}))


def _suits(x: Tensor, w: Tensor, dilation: Pair, transposed: bool, _: Pair, groups: int) -> bool:
    plain = list(dilation) == [1, 1] and not transposed and groups == 1
    return plain and x.element_size() >= 4 and x.numel() * w[0, 0].numel() <= MOST_VALUES


def _patches(x: Tensor, w: Tensor, stride: Pair, padding: Pair) -> Tensor:
    """Of the shape (N, H, W, taps × channels)."""
    x, dtype = x.permute(0, 2, 3, 1).contiguous(), x.dtype
    if x.shape[3] % 4 == 0:  # a copy takes its time by the element, so take 16 bytes as one
        x = x.flatten().view(torch.complex128).view(*x.shape[:3], -1)
    x = F.pad(x, (0, 0, padding[1], padding[1], padding[0], padding[0])) if any(padding) else x
    windows = x.unfold(1, w.shape[2], stride[0]).unfold(2, w.shape[3], stride[1])
    values = windows.permute(0, 1, 2, 4, 5, 3).contiguous().flatten().view(dtype)
    return values.view(*windows.shape[:3], -1)


def _rows(tensor: Tensor) -> Tensor:
    return tensor.permute(0, 2, 3, 1).flatten(1)


def convolved(x: Tensor, w: Tensor, stride: Pair, padding: Pair) -> Tensor:
    return F.linear(_patches(x, w, stride, padding), _rows(w)).permute(0, 3, 1, 2)


def for_filter(gy: Tensor, x: Tensor, w: Tensor, stride: Pair, padding: Pair) -> Tensor:
    patches = _patches(x, w, stride, padding).flatten(0, 2)
    found = gy.permute(0, 2, 3, 1).flatten(0, 2).T @ patches
    return found.view(len(w), *w.shape[2:], -1).permute(0, 3, 1, 2)


def for_input(gy: Tensor, x: Tensor, w: Tensor, stride: Pair, padding: Pair) -> Tensor:
    (count, channels, height, width), (top, left) = x.shape, padding
    taps = (gy.permute(0, 2, 3, 1).contiguous() @ _rows(w)).unflatten(3, (*w.shape[2:], channels))
    padded = x.new_zeros(count, height + 2 * top, width + 2 * left, channels)
    for i, j in product(*map(range, w.shape[2:])):
        reached = padded[:, i :: stride[0], j :: stride[1]][:, : gy.shape[2], : gy.shape[3]]
        reached.add_(taps[:, :, :, i, j])
    return padded[:, top : top + height, left : left + width].contiguous().permute(0, 3, 1, 2)
