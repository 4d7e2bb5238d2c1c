"""The driver's side of burn-in: the cache is here, and the training is on the workers."""

from typing import Any

import ray
from filelock import Timeout

from accum.config.schema import Config
from accum.data.dataset import Dataset
from accum.files import write_atomically
from accum.models.burn_in import BurnIn
from accum.models.cache import CacheEntry, sealed, unsealed
from accum.store.folder import Folder


class BurnIns:
    """The sweep's own model is also kept in its folder, so that a resume on other hardware
    attacks the same weights."""

    def __init__(self, config: Config, data: Dataset, folder: Folder) -> None:
        self.config, self.data, self.folder = config, data, folder
        self._entries: dict[int, CacheEntry] = {}
        self._finished: dict[int, BurnIn] = {}
        self._references: dict[int, Any] = {}
        self.epochs_done: dict[int, int] = {}
        if kept := unsealed(folder.burn_in):
            self._finished[config.seed] = kept

    def finished(self, seed: int) -> BurnIn | None:
        if seed not in self._finished and seed not in self._entries:
            self._entries[seed] = CacheEntry(self.config.updated({"seed": seed}), self.data)
            self._adopt(seed, self._entries[seed].finished())
        return self._finished.get(seed)

    def copy_to(self, folder: Folder) -> None:
        """For another sweep of the same victim, once the model is there."""
        write_atomically(folder.burn_in, sealed(self._finished[self.config.seed].to_bytes()))

    def reference(self, seed: int) -> Any:
        if seed not in self._references:
            self._references[seed] = ray.put(self._finished[seed].to_bytes())
        return self._references[seed]

    def claim(self, seed: int) -> Any | None:
        """The state from which to train. None if this or another process is at it, or is done."""
        if self.finished(seed) or (entry := self._entries[seed]).lock.is_locked:
            return None
        try:
            entry.lock.acquire(timeout=0)
        except Timeout:
            return None
        if self._adopt(seed, entry.finished()):
            entry.lock.release()
            return None
        latest = entry.latest()
        self.epochs_done[seed] = latest.epoch
        return ray.put(latest.to_bytes())

    def receive(self, seed: int, payload: bytes) -> None:
        entry, state = self._entries[seed], BurnIn.from_bytes(payload)
        entry.store(payload)
        self.epochs_done[seed] = state.epoch
        if state.epoch == entry.epochs:
            self._adopt(seed, state)

    def release(self, seed: int) -> None:
        self._entries[seed].lock.release(force=True)

    def close(self) -> None:
        for seed in self._entries:
            self.release(seed)

    def _adopt(self, seed: int, state: BurnIn | None) -> bool:
        if state:
            self._finished[seed] = state
            if seed == self.config.seed:
                write_atomically(self.folder.burn_in, sealed(state.to_bytes()))
        return state is not None
