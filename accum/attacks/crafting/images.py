"""FGSM, PGD and MIM within the online threat model's budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from accum.config.attack import AttackConfig


def poisoned_count(ratio: float, size: int) -> int:
    """Rounded down, so that the stated share is never exceeded."""
    return math.floor(ratio * size + 1e-9)


@dataclass(frozen=True)
class Budget:
    """Only the first ``ratio`` of a batch may move, by ``epsilon`` and within [0, 1]."""

    epsilon: float
    ratio: float
    movable: Tensor | None = None
    """Of a table: the features that may move. Categories stay as they are."""
    labels: float = 0.0
    """The share of a batch whose labels may change, to any of the ``classes``."""
    classes: int = 0

    def project_labels(self, labels: Tensor, clean: Tensor) -> Tensor:
        """Keep the first changes that are allowed."""
        own = torch.arange(len(clean), device=clean.device) < poisoned_count(self.ratio, len(clean))
        changed = own & (labels != clean) & (labels >= 0) & (labels < self.classes)
        kept = changed & (changed.cumsum(0) <= poisoned_count(self.labels, len(clean)))
        return labels.where(kept, clean)

    def project(self, images: Tensor, clean: Tensor) -> Tensor:
        near = images.nan_to_num().clamp(clean - self.epsilon, clean + self.epsilon).clamp(0, 1)
        near = near if self.movable is None else near.where(self.movable, clean)
        count = poisoned_count(self.ratio, len(clean))
        return torch.cat([near[:count], clean[count:]])


class Ascent:
    """Signed ascent from clean images."""

    def __init__(self, clean: Tensor, config: AttackConfig, budget: Budget, seed: int) -> None:
        self.clean, self.config, self.budget = clean, config, budget
        single = config.method == "fgsm"
        self.steps = 1 if single else config.craft_steps
        default_size = 2 * budget.epsilon / self.steps
        self.size = budget.epsilon if single else config.step_size or default_size
        self.images, self._velocity = clean, torch.zeros_like(clean)
        if config.random_start:
            noise = torch.rand(clean.shape, generator=torch.Generator().manual_seed(seed))
            self.images = budget.project(clean + (2 * noise.to(clean) - 1) * budget.epsilon, clean)

    def step(self, slope: Tensor) -> None:
        if self.config.method == "mim":
            norm = slope.abs().sum(tuple(range(1, slope.dim())), keepdim=True).clamp_min(1e-30)
            slope = self._velocity = self.config.decay * self._velocity + slope / norm
        moved = self.images + self.size * slope.nan_to_num().sign()
        self.images = self.budget.project(moved, self.clean)

    def run(self, objective: Callable[[Tensor], Tensor]) -> Tensor:
        for _ in range(self.steps):
            images = self.images.detach().requires_grad_()
            self.step(torch.autograd.grad(objective(images), images)[0])
        return self.images
