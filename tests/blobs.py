"""Points around a few centres, and small networks that have learnt them."""

import torch
import torch.nn.functional as F
from torch import nn

import accum

BRIEF = {"attack.strategy": "none", "attack.steps": 0, "search.baselines": False, "victim.lr": 0.01}


def blobs(count=900, classes=3, seed=0, apart=1.6):
    centres = apart * torch.randn(classes, 8, generator=torch.Generator().manual_seed(99))
    draws = torch.Generator().manual_seed(seed)
    y = torch.randint(classes, (count,), generator=draws)
    return centres[y] + torch.randn(count, 8, generator=draws), y


def network(outputs=3, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, outputs))


def fitted(model, x, y, steps=60):
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimiser.step()
    return model


def trained(classes=3):
    return fitted(network(classes), *blobs(classes=classes, seed=1))


class Around(nn.Module):
    """``call(network, *inputs)`` is its forward pass."""

    def __init__(self, network, call):
        super().__init__()
        self.network, self.call = network, call

    def forward(self, *args, **kwargs):
        return self.call(self.network, *args, **kwargs)


def run(overrides=None, **given):
    return accum.run({}, BRIEF | (overrides or {}), **given)
