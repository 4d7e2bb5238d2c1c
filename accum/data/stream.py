"""The stream of training batches, and the federated clients who own them and take part in a round.

Each batch is a function of the seed and its step alone.
"""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F

from accum.config.victim import FederationConfig
from accum.data.dataset import Batch, Examples, as_batch, row_major, sent
from accum.errors import InputError
from accum.seeds import derive

CROP_PADDING = 4
RESIDENT_SHARE = 0.05  # of a GPU's free memory, which other streams and trials need too


def crop_and_flip(batch: Batch, rng: np.random.Generator) -> Batch:
    """Apply the paper's augmentation, with a crop and a flip drawn for each image."""
    count, _, height, width = batch.x.shape
    top, left = rng.integers(0, 2 * CROP_PADDING + 1, (2, count, 1))
    rows, columns = top + np.arange(height), left + np.arange(width)
    columns = np.where(rng.random((count, 1)) < 0.5, columns[:, ::-1], columns)
    padded = F.pad(batch.x, [CROP_PADDING] * 4).permute(0, 2, 3, 1)
    index = (np.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :])
    picked = padded[tuple(sent(part, padded.device) for part in index)]
    return Batch(row_major(picked.permute(0, 3, 1, 2)), batch.y).marked(**batch.marks)


class Stream:
    """Gives successive batches, from a new shuffle of the examples in each epoch. Examples that
    have times come in order in the first epoch."""

    def __init__(
        self, images: Examples, size: int, seed: int, augment: bool, device: torch.device
    ) -> None:
        if size > len(images):
            raise InputError(f"a batch holds {size} examples, but only {len(images)} train")
        self.images, self.size, self.seed = images, size, seed
        self.augment, self.device = augment, device
        self.batches_per_epoch = len(images) // size
        self._epoch, self._order = -1, np.empty(0, dtype=np.int64)

    def rng(self, *purpose: object) -> np.random.Generator:
        return np.random.default_rng(derive(self.seed, *purpose))

    def indices(self, step: int) -> np.ndarray:
        """Step −1 is the trigger's draw, which comes from a shuffle of its own."""
        if step < 0:
            return self.rng("trigger").choice(len(self.images), self.size, replace=False)
        epoch, position = divmod(step, self.batches_per_epoch)
        if epoch == 0 and self.images.ordered:
            return np.arange(position * self.size, (position + 1) * self.size)
        if epoch != self._epoch:
            self._epoch, self._order = epoch, self.rng("epoch", epoch).permutation(len(self.images))
        return self._order[position * self.size : (position + 1) * self.size]

    def batch(self, step: int) -> Batch:
        return self.load(self.indices(step), step)

    def any_batch(self, name: str) -> Batch:
        """Draw a batch that has no place in the stream."""
        return self.load(self.rng(name).choice(len(self.images), self.size, replace=False), name)

    def load(self, indices: np.ndarray, name: int | str) -> Batch:
        if self._resident:
            index = sent(indices, self.device)
            batch = as_batch(*(part[index] for part in self._resident))
        else:
            batch = self.images.batch(indices, self.device)
        return crop_and_flip(batch, self.rng("augment", name)) if self.augment else batch

    @cached_property
    def _resident(self) -> list[torch.Tensor]:
        """All the examples on the GPU, if they fit."""
        arrays, is_cuda = self.images.arrays, self.device.type == "cuda"
        room = RESIDENT_SHARE * torch.cuda.mem_get_info(self.device)[0] if is_cuda else 0
        fits = sum(part.nbytes for part in arrays) < room
        return [torch.tensor(part, device=self.device) for part in arrays] if fits else []

    def trigger(self) -> Batch:
        return self.load(self._trigger_indices, -1)

    @cached_property
    def _trigger_indices(self) -> np.ndarray:
        """They are cached, since every rehearsal and probe asks for them."""
        return self.indices(-1)


def partition(
    labels: np.ndarray, config: FederationConfig, rng: np.random.Generator, shares: bool = False
) -> list[np.ndarray] | np.ndarray:
    """Deal every example to one client or, with ``shares``, to several if there are too few."""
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


def natural_shards(images: Examples, config: FederationConfig) -> list[np.ndarray] | None:
    """Return the examples of each client that the data names, or None if they are to be dealt."""
    if images.clients is None:
        return None
    order = np.argsort(images.clients, kind="stable")
    shards = np.split(order, np.flatnonzero(np.diff(images.clients[order])) + 1)
    if images.clients_required and config.partition != "iid":
        raise InputError("the data's own clients deal the examples; leave federation.partition out")
    if images.clients_required and len(shards) < config.sampled:
        raise InputError(
            f"federation.sampled is {config.sampled}, but the streamed examples belong to only "
            f"{len(shards)} clients; lower federation.sampled and federation.malicious"
        )
    return shards if config.partition == "iid" and len(shards) >= config.sampled else None


class ClientStream(Stream):
    """A round's batch is its clients' examples side by side, the malicious clients' first."""

    def __init__(
        self,
        images: Examples,
        config: FederationConfig,
        seed: int,
        augment: bool,
        device: torch.device,
        shares: bool = False,
    ) -> None:
        super().__init__(images, config.round_size, seed, augment, device)
        self.config = config
        rng, natural = self.rng("partition"), natural_shards(images, config)
        self.shards: list[np.ndarray] | np.ndarray
        if natural is None:
            self.shards = partition(images.labels, config, rng, shares)
        else:
            self.shards = [natural[client] for client in rng.permutation(len(natural))]
        self._alike = natural is None and config.partition != "dirichlet"
        # Clients numbered below this are malicious, in every round.
        self.corrupted = round(len(self.shards) * config.malicious / config.sampled)

    def cohort(self, name: int | str, malicious: int | None = None) -> np.ndarray:
        """Draw the clients of a step, or of a named round such as the trigger's. The attacker
        chooses when that is, so it always has ``malicious`` of its clients, or the usual number."""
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
        return self._drawn(step, self.cohort(step), self._turn(step, 0))

    def batches(self, name: int | str, cohort: np.ndarray) -> list[Batch]:
        """Return one batch for each local step of these clients."""
        names = [name, *(f"{name}, local step {k}" for k in range(1, self.config.local_steps))]
        return [
            self.load(self._drawn(each, cohort, self._turn(name, k)), each)
            for k, each in enumerate(names)
        ]

    def _turn(self, name: int | str, local_step: int) -> int | None:
        """Return a draw's place in time, or None if it has none or the examples have run out."""
        if not (self.images.ordered and isinstance(name, int) and name >= 0):
            return None
        turn = name * self.config.local_steps + local_step
        return turn if turn < self.batches_per_epoch else None

    def _drawn(self, name: int | str, cohort: np.ndarray, turn: int | None) -> np.ndarray:
        rng, count = self.rng("examples", name), self.config.per_client
        if turn is not None and self._alike:
            return rng.permutation(super().indices(turn))
        drawn = []
        for client in cohort:
            shard = self.shards[client]
            if turn is not None:
                # Its latest examples at this time, or its first if it has too few so far.
                shard = np.sort(shard)
                end = max(count, int(np.searchsorted(shard, (turn + 1) * self.size)))
                shard = shard[end - count : end]
            # A client with too few examples repeats them, so that all weigh the same in a round.
            drawn.append(np.resize(rng.choice(shard, min(count, len(shard)), replace=False), count))
        return np.concatenate(drawn)
