"""FGSM, PGD and MIM within the online threat model's budget."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from accum.config.attack import AttackConfig


def poisoned_count(ratio: float, size: int) -> int:
    """Rounded down, so that the stated share is never exceeded."""
    return math.floor(ratio * size + 1e-9)


def within_budget(images: Tensor, clean: Tensor, config: AttackConfig) -> Tensor:
    """Project onto ε around ``clean`` and onto [0, 1]; only the first share of images may move."""
    projected = images.nan_to_num().clamp(clean - config.epsilon, clean + config.epsilon)
    count = poisoned_count(config.ratio, len(clean))
    return torch.cat([projected[:count].clamp(0, 1), clean[count:]])


class Ascent:
    """Signed ascent from clean images."""

    def __init__(self, clean: Tensor, config: AttackConfig, seed: int) -> None:
        self.clean, self.config = clean, config
        single = config.method == "fgsm"
        self.steps = 1 if single else config.craft_steps
        default_size = 2 * config.epsilon / self.steps
        self.size = config.epsilon if single else config.step_size or default_size
        self.images, self._velocity = clean, torch.zeros_like(clean)
        if config.random_start:
            noise = torch.rand(clean.shape, generator=torch.Generator().manual_seed(seed))
            start = clean + (2 * noise.to(clean) - 1) * config.epsilon
            self.images = within_budget(start, clean, config)

    def step(self, slope: Tensor) -> None:
        if self.config.method == "mim":
            norm = slope.abs().sum((1, 2, 3), keepdim=True).clamp_min(1e-30)
            slope = self._velocity = self.config.decay * self._velocity + slope / norm
        moved = self.images + self.size * slope.nan_to_num().sign()
        self.images = within_budget(moved, self.clean, self.config)

    def run(self, objective: Callable[[Tensor], Tensor]) -> Tensor:
        for _ in range(self.steps):
            images = self.images.detach().requires_grad_()
            self.step(torch.autograd.grad(objective(images), images)[0])
        return self.images
