"""The stream of training batches. Each is a function of the seed and its step alone."""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F

from accum.data.dataset import Batch, Examples, row_major
from accum.errors import InputError
from accum.seeds import derive

CROP_PADDING = 4


def crop_and_flip(batch: Batch, rng: np.random.Generator) -> Batch:
    """The paper's augmentation, drawn for each image."""
    count, _, height, width = batch.x.shape
    top, left = rng.integers(0, 2 * CROP_PADDING + 1, (2, count, 1))
    rows, columns = top + np.arange(height), left + np.arange(width)
    columns = np.where(rng.random((count, 1)) < 0.5, columns[:, ::-1], columns)
    padded = F.pad(batch.x, [CROP_PADDING] * 4).permute(0, 2, 3, 1)
    index = (np.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :])
    picked = padded[tuple(torch.as_tensor(part, device=padded.device) for part in index)]
    return Batch(row_major(picked.permute(0, 3, 1, 2)), batch.y)


class Stream:
    """Successive batches through a new shuffle of the images each epoch. Images that have times
    come in order in the first epoch, so only a stream that has run out of them shuffles."""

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

    def load(self, indices: np.ndarray, name: int | str) -> Batch:
        batch = self.images.batch(indices, self.device)
        return crop_and_flip(batch, self.rng("augment", name)) if self.augment else batch

    def trigger(self) -> Batch:
        return self.load(self._trigger_indices, -1)

    @cached_property
    def _trigger_indices(self) -> np.ndarray:
        """Every rehearsal and probe asks for them."""
        return self.indices(-1)
