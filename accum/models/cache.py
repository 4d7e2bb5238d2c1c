"""The cache of burn-in models, keyed by everything that affects them."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import torch

from accum.config.schema import Config
from accum.data.dataset import Dataset
from accum.files import PARTIAL, NoLock, cache_dir, lock_at, write_atomically
from accum.models.burn_in import BurnIn, epochs_of, initial, train
from accum.models.devices import repeatable
from accum.models.user.factory import blueprint
from accum.plugins import source_digest

# Raise this when burn-in's arithmetic or the entry's layout changes; old entries are then unused.
CACHE_VERSION = 1
DIGEST_SIZE = hashlib.sha256().digest_size


def sealed(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest() + payload


def payload_of(path: Path) -> bytes | None:
    """None if the file is missing or corrupt."""
    try:
        with path.open("rb") as file:
            digest, payload = file.read(DIGEST_SIZE), file.read()
    except FileNotFoundError:
        return None
    return payload if hashlib.sha256(payload).digest() == digest else None


def unsealed(path: Path) -> BurnIn | None:
    payload = payload_of(path)
    return None if payload is None else BurnIn.from_bytes(payload)


class CacheEntry:
    """One model's latest epoch. Write under ``lock``. It holds no weights in memory."""

    def __init__(self, config: Config, data: Dataset) -> None:
        self.config, self.data, self.epochs = config, data, epochs_of(config)
        burn_in = config.burn_in.model_dump(exclude={"schedule"}) | {"epochs": self.epochs}
        # Left out at these values, so that the models of earlier releases are still found.
        if unseen := config.unseen(len(data.train)):
            burn_in["unseen"] = unseen
        if config.burn_in.schedule != "constant":
            burn_in["schedule"] = config.burn_in.schedule
        recipe: dict[str, object] = {
            "version": [CACHE_VERSION, torch.__version__],
            "data": [data.fingerprint, config.data.augments],
            "model": config.model.model_dump(exclude={"checkpoint"}),
            "source": source_digest(config.model.factory),
            "burn_in": burn_in,
            "seed": config.seed,
            "hardware": [config.resources.cpus, config.resources.gpus > 0],
        }
        for key in ("tf32", "cpu_fallback"):
            if config.resources.gpus and getattr(config.resources, key):
                recipe[key] = True
        if data.mean:
            recipe["standardised"] = [data.mean, data.std]
        if config.monitor.metric == "balanced":
            recipe["metric"] = config.monitor.metric
        if config.model.factory and (care := blueprint(config.model.factory, data).special_care()):
            recipe["care"] = care
        digest = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode())
        start = initial(config, data)
        for tensor in (*start.state.values(), start.velocity):
            if isinstance(tensor, torch.Tensor):
                digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
        self.path = cache_dir() / "burn-in" / f"{digest.hexdigest()[:32]}.bin"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.lock = lock_at(self.path.with_suffix(".lock"))

    def finished(self) -> BurnIn | None:
        stored = unsealed(self.path)
        return stored if stored and stored.epoch == self.epochs else None

    def latest(self) -> BurnIn:
        return unsealed(self.path) or initial(self.config, self.data)

    def store(self, payload: bytes) -> None:
        if not isinstance(self.lock, NoLock):  # or the file may be another writer's
            for abandoned in self.path.parent.glob(f".{self.path.name}.*{PARTIAL}"):
                abandoned.unlink()
        write_atomically(self.path, sealed(payload))


def burn_in_here(
    config: Config,
    data: Dataset,
    device: torch.device,
    on_epoch: Callable[[int, int], None] = lambda done, total: None,
) -> BurnIn:
    """The burn-in model, trained in this process unless the cache has it."""
    entry = CacheEntry(config, data)
    with entry.lock, repeatable(device, config.resources.tf32):
        if finished := entry.finished():
            return finished
        for state in train(config, data, entry.latest(), device):
            entry.store(state.to_bytes())
            on_epoch(state.epoch, entry.epochs)
    return state
