"""The driver's side of burn-in: the cache is here, and the training is on the workers."""

from collections import OrderedDict
from typing import Any

import ray
from filelock import Timeout

from accum.config.schema import Config
from accum.data.dataset import Dataset
from accum.files import write_atomically
from accum.models.building import travels
from accum.models.burn_in import BurnIn, CacheEntry, payload_of, sealed, unsealed
from accum.store.folder import Folder

KEPT_IN_STORE = 2  # models, besides those of the jobs that are out


class BurnIns:
    """The models stay on disk until a job needs one. The sweep's own is also kept in its folder,
    so that a resume on other hardware attacks the same weights."""

    def __init__(self, config: Config, data: Dataset, folder: Folder) -> None:
        self.config, self.data, self.folder = config, data, folder
        self._entries: dict[int, CacheEntry] = {}
        self._references = OrderedDict[int, Any]()
        self._accuracies: dict[int, float] = {}
        self.epochs_done: dict[int, int] = {}
        if kept := unsealed(folder.burn_in):
            self._accuracies[config.seed] = kept.accuracy

    def accuracy(self, seed: int) -> float | None:
        """The accuracy of this seed's model, or None until it is finished."""
        seed = self._trained_on(seed)
        if seed not in self._accuracies and seed not in self._entries:
            self._adopt(seed, self._entry(seed).finished())
        return self._accuracies.get(seed)

    def finished(self, seed: int) -> bool:
        return self.accuracy(seed) is not None

    def copy_to(self, folder: Folder) -> None:
        """Give the finished model to another sweep of the same victim."""
        write_atomically(folder.burn_in, self.folder.burn_in.read_bytes())

    def reference(self, seed: int) -> Any | None:
        """The model in the object store, or None if it is unfinished or its file has gone."""
        if not self.finished(seed := self._trained_on(seed)):
            return None
        if seed not in self._references:
            file = self.folder.burn_in if seed == self.config.seed else self._entries[seed].path
            if (payload := payload_of(file)) is None:
                del self._accuracies[seed]
                return None
            self._references[seed] = ray.put(payload)
            if len(self._references) > KEPT_IN_STORE:
                self._references.popitem(last=False)
        self._references.move_to_end(seed)
        return self._references[seed]

    def claim(self, seed: int) -> Any | None:
        """The state to train from, or None if the model is finished or already being trained."""
        if seed != self._trained_on(seed) or self.finished(seed):
            return None
        if (entry := self._entry(seed)).lock.is_locked:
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
        self._references.clear()

    def _trained_on(self, seed: int) -> int:
        """With no burn-in, a checkpoint or a live model is the same on every seed."""
        same = (self.config.model.checkpoint or travels(self.data)) and not self.config.burns_in
        return self.config.seed if same else seed

    def _entry(self, seed: int) -> CacheEntry:
        if seed not in self._entries:
            self._entries[seed] = CacheEntry(self.config.updated({"seed": seed}), self.data)
        return self._entries[seed]

    def _adopt(self, seed: int, state: BurnIn | None) -> bool:
        if state:
            self._accuracies[seed] = state.accuracy
            if seed == self.config.seed:
                write_atomically(self.folder.burn_in, sealed(state.to_bytes()))
        return state is not None
