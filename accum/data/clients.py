"""Federated clients: who owns which images, and who takes part in a round."""

import numpy as np
import torch

from accum.config.victim import FederationConfig
from accum.data.images import Batch, Images
from accum.data.stream import Stream
from accum.errors import InputError


def partition(
    labels: np.ndarray, config: FederationConfig, rng: np.random.Generator, shares: bool = False
) -> list[np.ndarray] | np.ndarray:
    """Deal every image to one client or, with ``shares``, to several if there are too few."""
    order = rng.permutation(len(labels))
    if config.partition == "example":
        return order[:, None]
    if shares:
        order = np.resize(order, max(len(order), config.clients * config.examples))
    if config.clients * config.examples > len(order):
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
        shares: bool = False,
    ) -> None:
        super().__init__(images, config.round_size, seed, augment, device)
        self.config = config
        self.shards = partition(images.labels, config, self.rng("partition"), shares)
        # Clients numbered below this are malicious, in every round.
        self.corrupted = round(len(self.shards) * config.malicious / config.sampled)

    def cohort(self, name: int | str, malicious: int | None = None) -> np.ndarray:
        """The clients of a step, or of a draw with a name of its own. The attacker picks its
        moment, so such a draw always has its clients in it: so many, or the usual number."""
        rng, config, clients = self.rng("cohort", name), self.config, len(self.shards)
        if config.attendance == "random" and isinstance(name, int) and name >= 0:
            return np.sort(rng.choice(clients, config.sampled, replace=False))
        count = config.malicious if malicious is None else malicious
        own = rng.choice(self.corrupted, count, replace=False)
        honest = rng.choice(clients - self.corrupted, config.sampled - count, False)
        return np.concatenate([own, self.corrupted + honest])

    def malicious(self, step: int) -> int:
        return int((self.cohort(step) < self.corrupted).sum())

    def indices(self, step: int) -> np.ndarray:
        return self._drawn(step, self.cohort(step))

    def batches(self, name: int | str, cohort: np.ndarray) -> list[Batch]:
        """One for each local step of these clients."""
        names = [name, *(f"{name}, local step {k}" for k in range(1, self.config.local_steps))]
        return [self.load(self._drawn(each, cohort), each) for each in names]

    def _drawn(self, name: int | str, cohort: np.ndarray) -> np.ndarray:
        rng, count = self.rng("examples", name), self.config.per_client
        return np.concatenate([rng.choice(self.shards[c], count, replace=False) for c in cohort])
