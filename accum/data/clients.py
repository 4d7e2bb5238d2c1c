"""Federated clients: who owns which images, and who takes part in a round."""

import numpy as np
import torch

from accum.config.victim import FederationConfig
from accum.data.images import Images
from accum.data.stream import Stream
from accum.errors import InputError


def partition(
    labels: np.ndarray, config: FederationConfig, rng: np.random.Generator
) -> list[np.ndarray] | np.ndarray:
    """Deal every image to exactly one client."""
    order = rng.permutation(len(labels))
    if config.partition == "example":
        return order[:, None]
    if config.clients * config.examples > len(labels):
        raise InputError(
            f"federation.clients {config.clients} × federation.examples {config.examples} "
            f"exceed the {len(labels)} training images"
        )
    if config.partition == "iid":
        return np.array_split(order, config.clients)
    # Clients keep equal sizes and each draws its class mix from the Dirichlet (Hsu et al., 2019),
    # so none is too small for a round. A class that runs out leaves the mix.
    stock = [list(order[labels[order] == label]) for label in np.unique(labels)]
    shards = []
    for size in map(len, np.array_split(order, config.clients)):
        mix = rng.dirichlet([config.concentration] * len(stock)) + 1e-12
        shard: list[int] = []
        while len(shard) < size:
            weights = mix * [bool(left) for left in stock]
            wanted = rng.multinomial(size - len(shard), weights / weights.sum())
            for left, count in zip(stock, wanted, strict=True):
                shard += [left.pop() for _ in range(min(count, len(left)))]
        shards.append(np.array(shard))
    return shards


class ClientStream(Stream):
    """A round's batch is its clients' examples side by side, the malicious clients' first."""

    def __init__(
        self,
        images: Images,
        config: FederationConfig,
        seed: int,
        augment: bool,
        device: torch.device,
    ) -> None:
        super().__init__(images, config.round_size, seed, augment, device)
        self.config = config
        self.shards = partition(images.labels, config, self.rng("partition"))
        # Clients numbered below this are malicious, in every round.
        self.corrupted = round(len(self.shards) * config.malicious / config.sampled)

    def cohort(self, step: int) -> np.ndarray:
        rng, config, clients = self.rng("cohort", step), self.config, len(self.shards)
        # The attacker picks its moment, so the trigger's round always has its clients in it.
        if config.attendance == "random" and step >= 0:
            return np.sort(rng.choice(clients, config.sampled, replace=False))
        malicious = rng.choice(self.corrupted, config.malicious, replace=False)
        honest = rng.choice(clients - self.corrupted, config.sampled - len(malicious), False)
        return np.concatenate([malicious, self.corrupted + honest])

    def malicious(self, step: int) -> int:
        return int((self.cohort(step) < self.corrupted).sum())

    def indices(self, step: int) -> np.ndarray:
        rng, count = self.rng("examples", step), self.config.per_client
        shards = (self.shards[client] for client in self.cohort(step))
        return np.concatenate([rng.choice(shard, count, replace=False) for shard in shards])
