"""Labelled images at rest (uint8) and in use (floats in [0, 1])."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


def row_major(images: Tensor) -> Tensor:
    """Unlike ``contiguous``, this also resets the stride of a single channel. PyTorch would take
    that stride for channels-last and then convert between layouts at every layer."""
    return images.reshape(-1).view(images.shape)


class Batch(NamedTuple):
    """Images ``x`` of shape (N, C, H, W) in [0, 1], and their class indices ``y``."""

    x: Tensor
    y: Tensor

    @property
    def size(self) -> int:
        return len(self.y)

    def part(self, index: Tensor | slice) -> "Batch":
        return Batch(self.x[index], self.y[index])


@dataclass(frozen=True)
class Images:
    """Pixels of shape (N, C, H, W) as uint8, and their labels."""

    pixels: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, index: np.ndarray | slice) -> "Images":
        return Images(self.pixels[index], self.labels[index])

    def batch(self, index: np.ndarray | slice, device: torch.device) -> Batch:
        pixels = row_major(torch.tensor(self.pixels[index], device=device))
        return Batch(pixels.float().div_(255), torch.tensor(self.labels[index], device=device))


@dataclass(frozen=True)
class Source:
    """A dataset as it was read: labels are still the user's own numbers or names."""

    train: Images
    test: Images | None = None


@dataclass(frozen=True)
class Dataset:
    """Four disjoint sets whose labels index ``classes``."""

    train: Images
    validation: Images
    monitor: Images
    held_out: Images
    classes: tuple[str, ...]
    fingerprint: str

    @property
    def shape(self) -> tuple[int, int, int]:
        _, channels, height, width = self.train.pixels.shape
        return channels, height, width
