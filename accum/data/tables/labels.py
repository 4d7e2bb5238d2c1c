"""A table's column of labels: which it is, which rows have one, and how they are spelled."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from accum.config.victim import DataConfig
from accum.data.files import some
from accum.data.tables.cells import (
    LABEL_NAMES,
    MISSING,
    Sheet,
    categories,
    folded,
    is_text,
    missing,
)
from accum.errors import InputError

FEW_CLASSES = 20


def label_column(sheet: Sheet, config: DataConfig) -> str:
    if config.label:
        return sheet.find("data.label", config.label)
    found = [name for name in sheet.columns if folded(name) in LABEL_NAMES]
    if len(found) > 1 or "x" in map(folded, sheet.columns):
        found = [name for name in found if folded(name) != "y"]  # It is a coordinate.
    if len(found) != 1:
        raise InputError(
            f"set data.label to the column of {sheet.origin} that holds the classes; its columns "
            f"are {some(sheet.columns)}, and the last is {list(sheet.columns)[-1]}"
        )
    return found[0]


def _spelling(value: str) -> str:
    return folded(value).rstrip(".。 ")


def _as_in_training(sheet: Sheet, label: str) -> Sheet:
    """A test label that no training row has, such as ``low.``, is the one that is spelled alike."""
    if not sheet.is_test.any() or not is_text(sheet.columns[label]):
        return sheet
    names, codes = categories(sheet.columns[label])
    trained = {names[code] for code in np.unique(codes[~sheet.is_test]) if code >= 0}
    counts = Counter(map(_spelling, trained))
    known = {_spelling(name): name for name in trained if counts[_spelling(name)] == 1}
    unseen = [name for name in names if name not in trained]
    if not (
        matches := {name: known[_spelling(name)] for name in unseen if _spelling(name) in known}
    ):
        return sheet
    pairs = some(f"{theirs!r} as {ours!r}" for theirs, ours in matches.items())
    message = f"The test rows' labels were read as the training rows spell them: {pairs}."
    sheet.note("test_labels", message, value=len(matches))
    cells = pa.array([matches.get(name, name) for name in names], pa.large_string())
    return replace(
        sheet, columns=sheet.columns | {label: cells.take(pa.array(codes, mask=codes < 0))}
    )


def note_spellings(sheet: Sheet, name: str, values: list[str]) -> None:
    plain = {value: _spelling(value) for value in values}
    counts = Counter(plain.values())
    if alike := [value for value in values if counts[plain[value]] > 1]:
        sheet.note(
            "spellings",
            f"The column {name} holds {some(map(repr, sorted(alike, key=folded)))}, which differ "
            "only in letter case, letter width, spaces or a full stop, and were kept apart. Spell "
            "them alike if they are one.",
            warning=True,
            value=len(alike),
        )


def single(sheet: Sheet, name: str) -> pa.Array:
    kind = sheet.columns[name].type
    if pa.types.is_nested(kind):
        raise InputError(
            f"{sheet.origin}: the column {name} holds {kind}; expected one value a row"
        )
    return sheet.columns[name]


def _whole(text: str) -> int | None:
    number, _, decimals = text.replace("−", "-").replace(",", ".").partition(".")
    digits = number.lstrip("+-")
    whole = digits.isdecimal() and len(number) - len(digits) < 2 and len(digits) < 19
    return int(number) if whole and decimals in ("", "0", "00", "000000") else None


def with_labels(sheet: Sheet, label: str) -> Sheet:
    """Among names, "None" or "NA" may well be a class. Among numbers it is a missing label."""
    sheet = _as_in_training(sheet, label)
    names, codes = categories(single(sheet, label))
    marks = [name for name in names if name.lower() in MISSING]
    numbered = all(_whole(name) is not None for name in names if name not in marks)
    unlabelled = missing(sheet.columns[label]) if numbered else codes < 0
    if marks and not numbered:
        message = f"{some(marks)} in the column {label} counts as a class."
        sheet.note("missing_as_class", f"{message} Empty those cells if they are missing.", True)
    if unlabelled.all():
        raise InputError(f"{sheet.origin}: the column {label} holds no labels")
    if count := int(unlabelled.sum()):
        first = sheet.place(int(unlabelled.argmax()))
        message = f"{count} row(s) with no label were left out, the first at {first}."
        sheet.note("missing_labels", message, warning=count > len(sheet) / 20, value=count)
    return sheet.kept(~unlabelled)


def labels_of(sheet: Sheet, label: str) -> np.ndarray:
    names, codes = categories(sheet.columns[label])
    wholes = [_whole(name) for name in names]
    fractions = None in wholes and all(_is_number(name) for name in names)
    if len(names) > FEW_CLASSES and (fractions or len(names) > len(sheet) / 3):
        raise InputError(
            f"{sheet.origin}: the column {label} has {len(names):,} different values in "
            f"{len(sheet):,} rows, such as {some(names[:3])}, so it holds a quantity or an id. "
            "Set data.label to a column of classes"
        )
    if label in names:
        raise InputError(
            f"{sheet.origin}: {label} is both the name of the labels' column and one of its "
            "values. Add a header if the file has none, or rename the column"
        )
    if None not in wholes:
        return np.array(wholes)[codes]
    note_spellings(sheet, label, names)
    if sum(whole is not None for whole in wholes) > len(names) / 2:
        words = [name for name, whole in zip(names, wholes, strict=True) if whole is None]
        if np.isin(codes, [names.index(word) for word in words]).mean() < 0.01:
            message = f"Nearly all labels are numbers, but {some(words)} counts as a class too."
            sheet.note("mixed_labels", message, warning=True)
    return np.array(names)[codes]


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True
