"""Turn labels as they were written into classes, whatever the data came from."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from accum.contents import Notice
from accum.data.dataset import Dataset, Examples, Source
from accum.data.files import some
from accum.data.tables.cells import commonest_spellings
from accum.errors import InputError

# Unlike "none" or "unknown", these are hardly ever the name of a class.
NO_LABEL = ("", "na", "n/a", "n.a.", "nan", "null", "?", "#n/a", "<na>", "\\n")
IGNORE_INDEX = -100  # of PyTorch's losses
RARE_MINUS_ONE = 0.1  # of the next rarest class
MANY_UNLABELLED = 0.05
MOST_UNKNOWN = 0.5  # of the test examples; with more, the two sets are not of one task


def indexed(source: Source, keep: Collection[str]) -> tuple[tuple[str, ...], Source]:
    """Return the classes, and the examples that have one, with its index as their label."""
    source = replace(source, order=()) if "labels" in keep else _without_unlabelled(source)
    if "spellings" not in keep:
        source = _spelled_alike(source)
    source = _without_unknown_classes(source)
    found = [str(name) for name in np.unique(source.train.labels)]
    order = source.order if set(found) <= set(source.order) else ()
    classes = tuple(sorted(found, key=order.index) if order else found)
    places = {name: place for place, name in enumerate(classes)}

    def numbered(examples: Examples) -> Examples:
        names, indices = np.unique(examples.labels, return_inverse=True)
        mapping = np.array([places[str(name)] for name in names], dtype=np.int64)
        return replace(examples, labels=mapping[indices])

    return classes, replace(source.with_sets([*map(numbered, source.sets)]), order=order)


def names_of_outputs(
    classes: Sequence[str], order: Sequence[str], width: int
) -> tuple[str, ...] | None:
    """Return the class of each output of a head, or None if the classes do not fit. In a head with
    spare outputs, a label's place is its number, or that of its category, as in PyTorch."""
    if width == len(classes):
        return tuple(classes)
    names = (*order, *map(str, range(len(order), width)))[:width]
    return names if set(classes) <= set(names) else None


def widened(data: Dataset, width: int) -> Dataset:
    """Give the data the classes of a head of this width, which ``names_of_outputs`` accepted."""
    names = names_of_outputs(data.classes, data.order, width)
    if not names or not (spare := len(names) - len(data.classes)):
        return data
    places = np.array([names.index(name) for name in data.classes])
    message = (
        f"The model has {width} outputs and the data {len(data.classes)} classes, so each label "
        "is read as the number of its output."
    )
    return replace(
        data.each(lambda examples: replace(examples, labels=places[examples.labels])),
        classes=names,
        spare_classes=spare,
        fingerprint=hashlib.sha256(f"{data.fingerprint}{names}".encode()).hexdigest(),
        notices=(*data.notices, Notice(code="wider_head", message=message, value=spare)),
    )


def note_unlabelled(count: int, total: int, how: str = "") -> Notice:
    message = f"{count:,} row(s) with no label were left out{how}."
    many = count > MANY_UNLABELLED * total
    return Notice(code="missing_labels", message=message, warning=many, value=count)


def _without_unlabelled(source: Source) -> Source:
    names, counts = np.unique(source.train.labels, return_counts=True)
    written = {name for each in source.sets for name in np.unique(each.labels).tolist()}
    marks = [name for name in written if str(name).strip().lower() in NO_LABEL]
    if names.dtype.kind == "i":
        marks += _numbers_for_no_label(dict(zip(names.tolist(), counts.tolist(), strict=True)))
    if not (marks := sorted(written.intersection(marks))):
        if names.tolist() != [-1, 0, 1]:
            return source
        message = "The label -1 counts as a class beside 0 and 1. If it means none, drop its rows."
        return source.noting(Notice(code="minus_one", message=message))
    sets = [each.select(~np.isin(each.labels, marks)) for each in source.sets]
    total, left = sum(map(len, source.sets)), sum(map(len, sets))
    how = f": those marked {some(map(repr, marks))}. data.keep: labels makes that a class"
    sets = [sets[0], *filter(len, sets[1:])]
    return source.with_sets(sets).noting(note_unlabelled(total - left, total, how))


def _numbers_for_no_label(counts: dict[int, int]) -> list[int]:
    """−1 is a class in −1 and 1, on a scale that goes lower, and in −1, 0 and 1 unless rare."""
    others = {name: count for name, count in counts.items() if name not in (-1, IGNORE_INDEX)}
    if len(others) < 2 or min(others) < 0:
        return []
    signs = set(others) == {0, 1} and counts.get(-1, 0) > RARE_MINUS_ONE * min(others.values())
    return [IGNORE_INDEX] if signs else [IGNORE_INDEX, -1]


def _spelled_alike(source: Source) -> Source:
    if source.train.labels.dtype.kind != "U":
        return source
    every = np.concatenate([each.labels.astype(str) for each in source.sets])
    names, codes, counts = np.unique(every, return_inverse=True, return_counts=True)
    usual, notices = commonest_spellings(names.tolist(), counts.tolist(), "the labels")
    if not notices:
        return source
    parts = np.split(np.array(usual)[codes], [len(source.train)])
    sets = [replace(each, labels=part) for each, part in zip(source.sets, parts, strict=False)]
    renamed = dict(zip(names.tolist(), usual, strict=True))
    order = tuple(dict.fromkeys(renamed.get(name, name) for name in source.order))
    return replace(source.with_sets(sets), order=order).noting(*notices)


def _without_unknown_classes(source: Source) -> Source:
    """Leave out test examples of a class with no training example, since no model can learn it."""
    if source.test is None:
        return source
    labels = source.test.labels.astype(str)
    known = np.isin(labels, np.unique(source.train.labels).astype(str))
    if not (unknown := np.unique(labels[~known]).tolist()):
        return source
    if (~known).mean() > MOST_UNKNOWN or len(np.unique(labels[known])) < 2:
        raise InputError(f"the test set holds classes with no training example: {unknown[:5]}")
    notice = Notice(
        code="unknown_classes",
        message=f"{(~known).sum():,} test examples were left out, since their classes have no "
        f"training example: {some(unknown)}.",
        warning=True,
        value=(~known).sum(),
    )
    return replace(source, test=source.test.select(known)).noting(notice)
