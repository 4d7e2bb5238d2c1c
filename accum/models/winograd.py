"""3×3 convolution of small, deep feature maps with a quarter of the multiplications.

In Winograd's domain (Lavin and Gray, 2016) a convolution is one product of channel matrices for
each of a tile's points. PyTorch's CPU kernels do not use it, and on a 2×2 map they also spend most
of their time on the padding. Tensors in that domain have the shape (points, rows, channels).
"""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

FEWEST_CHANNELS = 128  # below this, the transforms cost more than they save
SIZES = (2, 4, 8)

# For a row of pixels: the transforms of the input, of the kernel and of the output.
_PAIR = ([[1, 1], [0, 1], [1, 0]], [[0, 1, 0], [0, -1, 1], [1, -1, 0]], [[1, 1, 0], [1, 0, 1]])
_FOUR = (
    [[4, 0, -5, 0, 1, 0], [0, -4, -4, 1, 1, 0], [0, 4, -4, -1, 1, 0],
     [0, -2, -1, 2, 1, 0], [0, 2, -1, -2, 1, 0], [0, 4, 0, -5, 0, 1]],
    [[1 / 4, 0, 0], [-1 / 6, -1 / 6, -1 / 6], [-1 / 6, 1 / 6, -1 / 6],
     [1 / 24, 1 / 12, 1 / 6], [1 / 24, -1 / 12, 1 / 6], [0, 0, 1]],
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]],
)  # fmt: skip


@dataclass(frozen=True)
class Transform:
    """A linear map from the pixels of a square to the points of its tiles."""

    matrix: Tensor
    points: int
    side: int

    def into(self, x: Tensor) -> Tensor:
        count, channels = x.shape[:2]
        pixels = x.permute(0, 2, 3, 1).reshape(count, -1, channels)
        spread = torch.bmm(self.matrix.expand(count, -1, -1), pixels)
        return spread.view(-1, self.points, channels).transpose(0, 1)

    def back(self, z: Tensor) -> Tensor:
        """The transpose of ``into``."""
        spread = z.transpose(0, 1).reshape(-1, len(self.matrix), z.shape[2])
        pixels = torch.bmm(self.matrix.T.expand(len(spread), -1, -1), spread)
        return pixels.view(-1, self.side, self.side, z.shape[2]).permute(0, 3, 1, 2)


@dataclass(frozen=True)
class Winograd:
    inputs: Transform
    kernels: Transform
    outputs: Transform

    def forward(self, x: Tensor, w: Tensor) -> Tensor:
        return self.outputs.back(self.inputs.into(x) @ self.kernels.into(w).mT)

    def backward(
        self, gy: Tensor, x: Tensor, w: Tensor, for_x: bool, for_w: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        z = self.outputs.into(gy)
        return (
            self.inputs.back(z @ self.kernels.into(w)) if for_x else None,
            self.kernels.back(z.mT @ self.inputs.into(x)) if for_w else None,
        )


def winograd_for(x: Tensor, w: Tensor, geometry: tuple[object, ...]) -> Winograd | None:
    """None unless it is known to be faster. ``geometry``: stride, padding, dilation, groups."""
    suits = (
        min(w.shape[:2]) >= FEWEST_CHANNELS
        and (*w.shape[2:], *geometry) == (3, 3, (1, 1), (1, 1), (1, 1), 1)
        and x.dim() == 4
        and x.shape[2] == x.shape[3] in SIZES
        and x.device.type == "cpu"
        and x.dtype in (torch.float32, torch.float64)
        and x.is_contiguous(memory_format=torch.channels_last)
    )
    return _for(x.shape[2], x.dtype) if suits else None


@cache
def _for(side: int, dtype: torch.dtype) -> Winograd:
    pixels, kernel, result = (
        torch.tensor(m, dtype=torch.float64) for m in (_PAIR if side == 2 else _FOUR)
    )
    inputs, outputs = [pixels], [result.T]
    if side > 2:
        padded = torch.eye(side + 2, dtype=torch.float64)[:, 1:-1]
        inputs = [pixels @ padded[start : start + 6] for start in range(0, side, 4)]
        outputs = [result.T @ padded[start + 1 : start + 5] for start in range(0, side, 4)]

    def squared(tiles: list[Tensor], side: int) -> Transform:
        blocks = [torch.kron(a.contiguous(), b.contiguous()) for a in tiles for b in tiles]
        return Transform(torch.cat(blocks).to(dtype), len(kernel) ** 2, side)

    return Winograd(squared(inputs, side), squared([kernel], 3), squared(outputs, side))
