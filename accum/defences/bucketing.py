"""Bucketing (Karimireddy et al., 2022)."""

import torch
from torch import Tensor

from accum.defences.base import Defence


class Bucketing(Defence):
    per_client = stateless = True

    def preaggregate(self, updates: Tensor) -> Tensor:
        shuffled = updates[torch.randperm(len(updates)).to(updates.device)]
        return torch.stack([group.mean(0) for group in shuffled.split(self.config.bucket)])
