"""The examples behind a ``DataLoader``, each once and in the dataset's order."""

from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset, Subset, default_collate

MOST_PASSES = 10  # over the dataset, for a sampler that never ends


def undrawn(loader: DataLoader[Any]) -> object:
    """Return the loader's dataset, or a new loader if its ``collate_fn`` makes the examples."""
    dataset = loader.dataset
    if isinstance(dataset, IterableDataset) or loader.batch_sampler is None:
        return loader
    subset = Subset(dataset, _within_reach(loader))
    if loader.collate_fn is default_collate:
        return subset
    size = loader.batch_size or len(next(iter(loader.batch_sampler)))
    return DataLoader(subset, size, collate_fn=loader.collate_fn)


def _within_reach(loader: DataLoader[Any]) -> list[Any]:
    """A sampler that always draws the same examples stands for a part of the dataset, such as a
    fold. One that oversamples or undersamples stands for all that it could draw."""
    batches: Any = loader.batch_sampler
    sampler = batches.sampler if type(batches) is BatchSampler else None
    size = len(loader.dataset)  # type: ignore[arg-type]

    def drawn() -> set[Any]:
        draws: Iterable[Any] = chain.from_iterable(batches) if sampler is None else sampler
        keys = islice(draws, MOST_PASSES * size)
        return {key.item() if hasattr(key, "item") else key for key in keys}

    if (first := drawn()) == drawn():
        return sorted(first)
    reach = list(getattr(sampler, "indices", range(size)))
    weights = getattr(sampler, "weights", ())
    if len(weights) == len(reach):
        reach = [key for key, weight in zip(reach, weights, strict=True) if weight > 0]
    return sorted(map(int, reach))
