"""The seeded, stratified split into four disjoint sets, its fingerprint, and its mean and std."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from accum.config.victim import DataConfig
from accum.data.copies import without_copies
from accum.data.dataset import Dataset, Examples, Source
from accum.data.groups import FEWEST_JUDGED, class_counts, is_uneven, with_numbered_groups
from accum.data.images.arrays import in_eight_bits
from accum.data.kinds import TABLE, InputKind
from accum.data.labels import indexed
from accum.errors import InputError

# Each evaluation set's default share of the images that are open to it, and its largest size.
SHARES = {"validation": (0.25, 2000), "monitor": (0.25, 2000), "held_out": (0.5, 6000)}
EVALUATION_SHARE = 0.4
FOR_A_RARE_CLASS, MOST_FOR_A_RARE_CLASS = 0.6, 50_000  # that share, and a set's size, at most
FEWEST = 10
LEFT_OUT = ("copies", "missing_labels")


def stratified_order(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffle so that every stretch holds the classes in their overall proportions."""
    position = np.empty(len(labels))
    for label in np.unique(labels):
        members = rng.permutation(np.flatnonzero(labels == label))
        position[members] = (np.arange(len(members)) + rng.random()) / len(members)
    return np.argsort(position, kind="stable")


def split(source: Source, config: DataConfig) -> Dataset:
    """Take the evaluation sets from the test images if there are any, else from the only set."""
    if source.test is not None and source.test.inputs.shape[1:] != source.train.inputs.shape[1:]:
        raise InputError(
            f"training images have the shape {source.train.inputs.shape[1:]} but test images "
            f"{source.test.inputs.shape[1:]}; if only the size differs, set data.resize"
        )
    classes, source = indexed(source, config.keep)
    if len(classes) < 2:
        raise InputError(f"the training examples hold {len(classes)} class; at least 2 are needed")
    groups, source = with_numbered_groups(source, config.keep)
    # First by time, so that the order of the file's rows changes nothing.
    source = without_copies(replace(source, train=_by_time(source.train)), config.keep)
    train, test = source.train, source.test
    noun = "rows" if source.columns else "images" if source.kind.has_pictures else "examples"
    rng = np.random.default_rng(config.split_seed)
    pool = train if test is None else test
    sizes = {
        name: getattr(config, name) or _size(name, pool, test is None, config) for name in SHARES
    }
    needed = sum(sizes.values())
    if needed + (test is None) > len(pool):
        wanted = ", ".join(f"data.{name} {size}" for name, size in sizes.items())
        kind = f"{noun}, with none left to train on" if test is None else f"test {noun}"
        left_out = "".join(f". {n.message[:-1]}" for n in source.notices if n.code in LEFT_OUT)
        raise InputError(
            f"{config.source}: {wanted} need {needed} of its {len(pool)} {kind}{left_out}"
        )
    *parts, rest = np.split(stratified_order(pool.labels, rng), np.cumsum(list(sizes.values())))
    if test is not None:
        rest = stratified_order(train.labels, rng)
    if (config.train or 0) > len(rest):
        raise InputError(
            f"{config.source}: data.train is {config.train}, but only {len(rest)} {noun} are left"
        )
    sets = [_by_time(train.select(rest[: config.train])), *(pool.select(part) for part in parts)]
    digest = "" if source.columns else fingerprint(sets, source.kind)  # a table is encoded first
    train, validation, monitor, held_out = sets
    data = Dataset(train, validation, monitor, held_out, classes, digest)
    return replace(
        data, notices=source.notices, kind=source.kind, order=source.order, groups=groups
    )


def _size(name: str, pool: Examples, trains_too: bool, config: DataConfig) -> int:
    """An evaluation set's default size. It grows for a rare class, in the classes' proportions, so
    that accuracy and precision keep their meaning. A class too rare to be judged is passed over."""
    share, most = SHARES[name]
    usual = max(FEWEST, min(int(len(pool) * (EVALUATION_SHARE if trains_too else 1) * share), most))
    if not (config.per_class and is_uneven(pool)):
        return usual
    limit = min(len(pool) * (FOR_A_RARE_CLASS if trains_too else 1) * share, MOST_FOR_A_RARE_CLASS)
    shares = class_counts(pool) / len(pool)
    rarest = shares[shares * limit >= FEWEST_JUDGED].min(initial=1.0)
    return max(usual, min(math.ceil(config.per_class / rarest), int(limit)))


def _by_time(images: Examples) -> Examples:
    if images.times is None:
        return images
    return images.select(np.argsort(images.times, kind="stable"))


def fingerprint(sets: list[Examples], kind: InputKind = TABLE) -> str:
    """Pixels count with 8 bits, as they do in stored folders."""
    digest = hashlib.sha256(repr(kind.parts).encode() if kind.parts else b"")
    for images in sets:
        inputs = in_eight_bits(images.inputs) if kind.has_pictures else images.inputs
        digest.update(str(inputs.shape).encode())
        digest.update(np.ascontiguousarray(inputs).data)
        digest.update(images.labels.data)
        if images.groups is not None:
            digest.update(np.ascontiguousarray(images.groups).data)
    for name, values in (("clients", sets[0].clients), ("times", sets[0].times)):
        if values is not None:
            digest.update(name.encode() + values.astype(np.int64).tobytes())
    return digest.hexdigest()


def digest_of(source: Source) -> str:
    """Identify data from Python by its content, since it has no file."""
    sets = [replace(each, labels=each.labels.astype(str)) for each in source.sets]
    return fingerprint(sets, replace(source.kind, name="values"))


def one_each(key: str, given: tuple[float, ...], count: int, what: str) -> tuple[float, ...]:
    if len(given) not in (1, count):
        raise InputError(
            f"{key} has {len(given)} numbers, but the data has {count} {what}; "
            "give one number, or one for each"
        )
    return given if len(given) == count else given * count


def standardised(data: Dataset, config: DataConfig) -> Dataset:
    """Apply ``data.mean`` and ``data.std`` to images."""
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
    """The mean and std change what the model sees, so they change the fingerprint too."""
    fingerprint = hashlib.sha256(repr((data.fingerprint, mean, std)).encode()).hexdigest()
    return replace(data, mean=mean, std=std, fingerprint=fingerprint)
