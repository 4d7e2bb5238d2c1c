"""Columns that make a result mean less than it seems to."""

import re
from collections.abc import Iterator

import numpy as np

from accum.contents import Notice
from accum.data.dataset import Column, Examples
from accum.data.names import some

ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uid|uuid|idx|index|key|row|no|nr|number)$)|[a-z](Id|ID)$")
SURELY_ID = re.compile(r"(?i:(^|[\W_])(id|uid|uuid)$)|[a-z](Id|ID)$")
SAMPLED = 10_000
LEAKING = 0.97  # balanced accuracy
SQUEEZED = 0.02  # of a column's range


def looks_like_id(name: str, values: np.ndarray) -> bool:
    """Whole numbers that are named as ids, or that count the rows in any order."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or (values != values.round()).any():
        return False
    if SURELY_ID.search(name):
        return True
    if len(np.unique(values[:1000])) < len(values[:1000]):
        return False
    rising = (np.diff(values) > 0).all()
    return bool(ID_NAME.search(name) or rising or np.ptp(values) < 1.1 * len(values))


def suspects(train: Examples, columns: tuple[Column, ...]) -> Iterator[Notice]:
    sample = train.select(np.random.default_rng(0).permutation(len(train))[:SAMPLED])
    squeezed = []
    for index, column in enumerate(columns):
        values = sample.inputs[:, index]
        if (accuracy := _accuracy_alone(values, sample.labels)) >= LEAKING:
            yield Notice(
                code="label_leak",
                message=f"The column {column.name} may leak the label: alone, it gives "
                f"{accuracy:.1%} balanced accuracy. If it would not be known when the model "
                "predicts, list it in data.ignore.",
                warning=True,
                value=accuracy,
            )
        if column.categories is None and not np.isnan(values).all():
            low, high = np.nanquantile(values, (0.01, 0.99))
            whole = train.inputs[:, index]
            if 0 < high - low < SQUEEZED * (np.nanmax(whole) - np.nanmin(whole)):
                squeezed.append(column.name)
    if squeezed:
        yield Notice(
            code="outliers",
            message=f"A few extreme values make the range of {some(squeezed)} over "
            f"{1 / SQUEEZED:.0f} times as wide as the rest needs. attack.epsilon is a share of "
            "that range, so the online attacker is stronger than it seems. Empty such cells if "
            "they stand for missing values.",
            warning=True,
            value=len(squeezed),
        )


def _accuracy_alone(values: np.ndarray, labels: np.ndarray) -> float:
    """Balanced accuracy on half of the rows, of the commonest class at the nearest value in the
    other half. Being missing counts as a value, since that alone can give the label away."""
    if np.isnan(values).all() or len(values) < 20:
        return 0.0
    values = np.nan_to_num(values, nan=2 * np.nanmin(values) - np.nanmax(values) - 1)
    classes, half = int(labels.max()) + 1, len(values) // 2
    known, position = np.unique(values[:half], return_inverse=True)
    pairs, counts = np.unique(position * classes + labels[:half], return_counts=True)
    pairs = pairs[np.lexsort((counts, pairs // classes))]
    commonest = pairs[np.append(np.diff(pairs // classes) > 0, True)] % classes
    guessed = commonest[np.searchsorted((known[1:] + known[:-1]) / 2, values[half:])]
    truth = labels[half:]
    scored = np.intersect1d(labels[:half], truth)
    if len(scored) < 2:
        return 0.0
    return float(np.mean(np.bincount(truth, guessed == truth)[scored] / np.bincount(truth)[scored]))
