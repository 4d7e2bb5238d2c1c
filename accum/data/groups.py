"""Each example's group, and whether the classes are so uneven that plain accuracy hides one."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from accum.data.dataset import Examples, Source
from accum.data.tables.cells import commonest_spellings
from accum.errors import InputError

MOST_GROUPS = 200
RARE = 0.25  # of an even share
DOMINANT = 0.8
FEWEST_JUDGED = 10  # examples of a class in an evaluation set


def with_numbered_groups(source: Source, keep: Container[str]) -> tuple[tuple[str, ...], Source]:
    """Return the groups' names, and the examples with their group's index, or −1 for none."""
    if source.train.groups is None:
        return (), source
    every = np.concatenate([each.groups for each in source.sets if each.groups is not None])
    written, codes, counts = np.unique(every, return_inverse=True, return_counts=True)
    usual = written.tolist()
    if "spellings" not in keep:  # the training and the test examples may have been read apart
        usual = commonest_spellings(usual, counts.tolist(), "the groups")[0]
    names = tuple(sorted(set(usual) - {""}))
    if not 0 < len(names) <= MOST_GROUPS:
        raise InputError(
            f"data.group has {len(names):,} different values, but it must name from 1 to "
            f"{MOST_GROUPS} groups; put numbers such as ages into a few ranges first"
        )
    numbers = np.array([names.index(name) if name else -1 for name in usual])[codes]
    parts = np.split(numbers, [len(source.train)])
    sets = [replace(each, groups=part) for each, part in zip(source.sets, parts, strict=False)]
    return names, source.with_sets(sets)


def class_counts(examples: Examples) -> np.ndarray:
    """How many examples each class has, of those that have any."""
    return np.unique(examples.labels, return_counts=True)[1]


def is_uneven(examples: Examples) -> bool:
    shares = class_counts(examples) / len(examples)
    return bool(shares.min() < RARE / len(shares) or shares.max() >= DOMINANT)
