"""Tell copies of one measurement, as oversampling or a join leaves them, from rows that are equal
by chance. A copy in a second set is scored after it was trained on, and copies among a guard's
examples pass for independent evidence."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from accum.contents import Notice
from accum.data.dataset import Source
from accum.data.images.arrays import look_like_images
from accum.errors import InputError

FEW_VALUES = 20  # a column with no more is discrete
COMMON = 0.1  # of the rows; such a value, like a 0 or a gap, tells no row from another
UNLIKELY = 0.05  # the equal rows that chance would give one row
MOST_COLUMNS = 256
MANY = 0.1  # of the rows


def without_copies(source: Source, keep: Collection[str]) -> Source:
    """The first of each stays, so a test example that is also trained on is left out."""
    source, copies = find_copies(source, keep)
    if copies is None:
        return source
    parts = np.split(~copies, [len(source.train)])
    sets = [each.select(part) for each, part in zip(source.sets, parts, strict=False)]
    return source.with_sets([*filter(len, sets)])


def find_copies(source: Source, keep: Collection[str]) -> tuple[Source, np.ndarray | None]:
    """The source with a notice of its equal rows, and which of them to leave out."""
    sets = source.sets
    hashes = [hash(row.tobytes()) for each in sets for row in each.inputs]
    labels = np.concatenate([each.labels for each in sets])
    rows = pd.factorize(np.array(hashes))[0]
    again = pd.DataFrame({"row": rows, "label": labels}).duplicated().to_numpy()
    if not again.any():
        return source, None
    flat = [each.inputs.reshape(len(each), -1) for each in sets]
    columns = np.random.default_rng(0).permutation(flat[0].shape[1])[:MOST_COLUMNS]
    firsts = np.unique(rows, return_index=True)[1]
    distinct = np.concatenate([each[:, columns] for each in flat])[firsts]
    unlikely, has_fractions = _unlikely_twice(distinct)
    if not (count := int((copies := again & unlikely[rows]).sum())):
        return source, None
    pixels = source.kind.has_pictures or look_like_images(source.train.inputs)
    if not (pixels or has_fractions):
        message = (
            f"{count:,} examples equal an earlier one. All inputs are discrete, so they stay. If "
            "they are copies, remove them, or every accuracy and floor is too high."
        )
        many = count > MANY * len(rows)
        notice = Notice(code="equal_rows", message=message, warning=many, value=count)
        return source.noting(notice), None
    if "copies" in keep:
        message = (
            f"{count:,} examples are copies of others, so a model can be scored on what it was "
            "trained on. They stay because of data.keep: copies, or an older format_version."
        )
        notice = Notice(code="copies_kept", message=message, warning=True, value=count)
        return source.noting(notice), None
    message = f"{count:,} copies of other examples were left out, so that each counts once."
    return source.noting(Notice(code="copies", message=message, value=count)), copies


def repeats_by_chance(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each row, whether chance could well give it again in data like these and the others."""
    every = np.concatenate([rows, others]).reshape(len(rows) + len(others), -1)
    columns = np.random.default_rng(0).permutation(every.shape[1])[:MOST_COLUMNS]
    codes = pd.factorize(np.array([hash(row.tobytes()) for row in every]))[0]
    firsts = np.unique(codes, return_index=True)[1]
    own, earlier = codes[: len(rows)], codes[len(rows) :]
    natural = ~_unlikely_twice(every[:, columns][firsts])[0][own]
    # A fresh row equals one of the others about as often as one of those equals another.
    counts = np.bincount(earlier, minlength=len(firsts))
    share, known = ((counts[earlier] > 1).sum() + 1) / (len(earlier) + 1), counts[own] > 0
    expected = share * len(rows)
    is_overlap = known.sum() > expected + 3 * np.sqrt(expected * (1 - share))
    return natural & ~(known & is_overlap)


def check_independent(notices: Iterable[Notice]) -> None:
    if kept := [notice for notice in notices if notice.code == "copies_kept"]:
        raise InputError(
            f"the guard's proof needs independent examples, but {kept[0].value:,.0f} are copies of "
            "others; set data.keep: []"
        )


def _unlikely_twice(distinct: np.ndarray) -> tuple[np.ndarray, bool]:
    """For each row, whether chance would hardly give it again; and whether any column that is not
    discrete holds fractions.

    The rows that agree with it in the discrete columns are its chances. Each other column then
    matches as often as the row's value occurs there, or once in the steps of the column's range.
    """
    count = len(distinct)
    groups, chance, has_fractions = np.zeros(count, dtype=np.int64), np.ones(count), False
    for column in distinct.T:
        values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        is_blank = (values == 0) | np.isnan(values)
        values = values[~np.isnan(values)].astype(np.float64)
        if len(values) <= max(2, min(FEW_VALUES, count // 2)):
            groups = pd.factorize(groups * len(counts) + codes)[0]
            continue
        has_fractions |= bool((values != values.round()).any())
        shares = np.where(counts > 1, counts / count, np.diff(values).min() / np.ptp(values))
        chance *= np.where(is_blank | (shares > COMMON), 1, shares)[codes]
    return np.bincount(groups)[groups] * chance < UNLIKELY, has_fractions
