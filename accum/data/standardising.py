"""``data.mean`` and ``data.std`` for images."""

import hashlib
from dataclasses import replace

from accum.config.victim import DataConfig
from accum.data.images import Dataset
from accum.errors import InputError


def one_each(key: str, given: tuple[float, ...], count: int, what: str) -> tuple[float, ...]:
    if len(given) not in (1, count):
        raise InputError(
            f"{key} has {len(given)} numbers, but the data has {count} {what}; "
            "give one number, or one for each"
        )
    return given if len(given) == count else given * count


def standardised(data: Dataset, config: DataConfig) -> Dataset:
    if config.mean is None and config.std is None:
        return data
    mean = one_each("data.mean", config.mean or (0.0,), data.shape[0], "channel(s)")
    std = one_each("data.std", config.std or (1.0,), data.shape[0], "channel(s)")
    if max(mean) > 1 and min(std) > 1:
        raise InputError(
            f"data.mean is {max(mean):g} and data.std {max(std):g}, but pixels lie in [0, 1]; "
            "divide both by 255, as in 125.3/255"
        )
    return with_statistics(data, mean, std)


def with_statistics(data: Dataset, mean: tuple[float, ...], std: tuple[float, ...]) -> Dataset:
    """They change what the model sees, so they change the fingerprint too."""
    fingerprint = hashlib.sha256(repr((data.fingerprint, mean, std)).encode()).hexdigest()
    return replace(data, mean=mean, std=std, fingerprint=fingerprint)
