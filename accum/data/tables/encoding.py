"""Turn a table's columns into features, by what the training rows alone show."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Column, Dataset, Examples, Feature, check_size
from accum.data.files import some
from accum.data.kinds import TABLE, InputKind, Part
from accum.data.splits import fingerprint, one_each, with_statistics
from accum.data.values import EXACT_IN_FLOAT64, storage_for
from accum.errors import InputError

MOST_CATEGORIES = 100
MISSING = "(missing)"
CHUNK = 4096  # rows that are encoded at once, so that they stay in the processor's cache
SAMPLED = 10_000
LEAKING = 0.97  # balanced accuracy
NARROW = 0.02  # of a column's range


@dataclass(frozen=True)
class _Scaled:
    """Encodes a numeric column."""

    features: list[Feature]
    median: float
    mean: float
    std: float
    """These three are in the column's own units. ``std`` is 0 for a constant."""

    @classmethod
    def fit(cls, column: Column, values: np.ndarray) -> "_Scaled":
        absent = np.isnan(values)
        median = float(np.median(values[~absent])) if not absent.all() else 0.0
        values = np.where(absent, median, values)
        low, span = float(values.min()), float(values.max()) - float(values.min())
        if span > np.finfo(np.float32).max:
            raise InputError(
                f"the column {column.name} spans {span:g}, which is past 32-bit floats"
            )
        feature = Feature(column.name, None, low, span or 1.0)
        return cls([feature], median, float(values.mean()), float(values.std()) if span else 0.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        filled = np.where(np.isnan(values), self.median, values)
        return (filled[:, None] - self.features[0].low) / self.features[0].span


@dataclass(frozen=True)
class _OneHot:
    """Encodes a column of categories. A category with no feature of its own is all zeros."""

    features: list[Feature]
    codes: np.ndarray
    dropped: int

    @classmethod
    def fit(cls, column: Column, values: np.ndarray) -> "_OneHot":
        names = (*(column.categories or ()), MISSING)
        seen, counts = np.unique(np.nan_to_num(values, nan=-1).astype(int), return_counts=True)
        codes = np.sort(seen[np.argsort(-counts, kind="stable")[:MOST_CATEGORIES]])
        features = [Feature(column.name, names[code]) for code in codes]
        return cls(features, codes, len(seen) - len(codes))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values, nan=-1)[:, None] == self.codes


Encoder = _Scaled | _OneHot


def encoded(data: Dataset, columns: tuple[Column, ...], config: DataConfig) -> Dataset:
    """``data`` is split already, and its rows still hold one raw number for each column."""
    sets = raw = data.sets
    encoders = [
        (_Scaled if column.categories is None else _OneHot).fit(column, values.copy())
        for column, values in zip(columns, data.train.inputs.T, strict=True)
    ]
    features = tuple(feature for encoder in encoders for feature in encoder.features)
    count = sum(map(len, sets))
    what = f"{config.source}: {count:,} rows of {len(features):,} features"
    check_size(4 * count * len(features), what, "list columns of many categories in data.ignore")
    notices = (*data.notices, *_notices(sets, columns, encoders), *_warnings(data.train, columns))
    sets = [_encode(rows, encoders, len(features)) for rows in sets]
    movable = tuple(isinstance(e, _Scaled) and e.std > 0 for e in encoders for _ in e.features)
    if not np.ptp(sets[0].inputs, axis=0).any():
        raise InputError(
            f"{config.source}: all training rows are the same, apart from their labels"
        )
    data = Dataset(
        sets[0], sets[1], sets[2], sets[3], data.classes, fingerprint(sets),
        movable=movable, features=features, notices=notices, kind=TABLE, order=data.order,
        groups=data.groups,
    )  # fmt: skip
    data = with_statistics(data, *_statistics(encoders, config))
    unscaled = set(config.mean or ()) == {0.0} and set(config.std or ()) == {1.0}
    return _as_they_are(data, raw, encoders, config.source) if unscaled else data


def _as_they_are(data: Dataset, raw: list[Examples], encoders: list[Encoder], name: str) -> Dataset:
    """Scaling the values and undoing that would change their last digits, and so a token's id."""
    plain = [
        replace(e, features=[Feature(e.features[0].column)]) if isinstance(e, _Scaled) else e
        for e in encoders
    ]
    arrays = [_encode(rows, plain, len(data.features), np.float64).inputs for rows in raw]
    if whole := all((x == x.round()).all() and np.abs(x).max() <= EXACT_IN_FLOAT64 for x in arrays):
        arrays = [x.astype(np.int64) for x in arrays]
    dtype, left = storage_for(arrays, name), iter(arrays)
    part = Part(None, data.shape, torch.int64 if whole else torch.float32)
    return replace(
        data.each(lambda rows: replace(rows, inputs=next(left).astype(dtype))),
        kind=InputKind("values", (part,)),
        features=tuple(feature for encoder in plain for feature in encoder.features),
        mean=None,
        std=None,
    )


def _encode(
    rows: Examples, encoders: list[Encoder], width: int, dtype: type = np.float32
) -> Examples:
    inputs: np.ndarray = np.empty((len(rows), width), dtype=dtype)
    for start in range(0, len(rows), CHUNK):
        chunk = rows.inputs[start : start + CHUNK].T
        parts = [encode(values) for encode, values in zip(encoders, chunk, strict=True)]
        inputs[start : start + CHUNK] = np.hstack(parts)
    return replace(rows, inputs=inputs)


def _statistics(
    encoders: list[Encoder], config: DataConfig
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """``data.mean`` and ``data.std`` are in the columns' own units; the result is in features'."""
    numeric = [encoder for encoder in encoders if isinstance(encoder, _Scaled)]
    means, stds = tuple(e.mean for e in numeric), tuple(e.std or 1.0 for e in numeric)
    if config.mean:
        means = one_each("data.mean", config.mean, len(numeric), "numeric column(s)")
    if config.std:
        stds = one_each("data.std", config.std, len(numeric), "numeric column(s)")
    raw, pairs = zip(means, stds, strict=True), []
    for feature in (feature for encoder in encoders for feature in encoder.features):
        mean, std = next(raw) if feature.category is None else (0.0, 1.0)
        pairs.append(((mean - feature.low) / feature.span, std / feature.span))
    return tuple(mean for mean, _ in pairs), tuple(std for _, std in pairs)


def _notices(
    sets: list[Examples], columns: tuple[Column, ...], encoders: list[Encoder]
) -> list[Notice]:
    notices = []
    absent = np.sum([np.isnan(rows.inputs).sum(0) for rows in sets], axis=0)
    if absent.any():
        where = some(f"{c.name} ({n:,})" for c, n in zip(columns, absent, strict=True) if n)
        message = (
            f"Values are missing in {where}. A missing number became the median of the training "
            "rows, and a missing category became a category of its own."
        )
        notices.append(Notice(code="missing_values", message=message, value=absent.sum()))
    if many := [e.features[0].column for e in encoders if isinstance(e, _OneHot) and e.dropped]:
        message = f"Only the {MOST_CATEGORIES} commonest categories of {some(many)} are told apart."
        notices.append(Notice(code="many_categories", message=message, value=len(many)))
    return notices


def _warnings(train: Examples, columns: tuple[Column, ...]) -> Iterator[Notice]:
    """Warn of columns that may leak the label, or whose outliers enlarge the attacker's budget."""
    sample = train.select(np.random.default_rng(0).permutation(len(train))[:SAMPLED])
    with_outliers = []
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
            if 0 < high - low < NARROW * (np.nanmax(whole) - np.nanmin(whole)):
                with_outliers.append(column.name)
    if with_outliers:
        yield Notice(
            code="outliers",
            message=f"A few extreme values make the range of {some(with_outliers)} over "
            f"{1 / NARROW:.0f} times as wide as the rest needs. attack.epsilon is a share of "
            "that range, so the online attacker is stronger than it seems. Empty such cells if "
            "they stand for missing values.",
            warning=True,
            value=len(with_outliers),
        )


def _accuracy_alone(values: np.ndarray, labels: np.ndarray) -> float:
    """Return the balanced accuracy of a nearest-neighbour rule on this column, fitted on half of
    the rows. Being missing counts as a value, since that alone can give the label away."""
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
