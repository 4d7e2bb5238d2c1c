"""Find a table's column of labels, and read its classes."""

from collections import Counter
from collections.abc import Container
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from accum.config.victim import DataConfig
from accum.data.files import some
from accum.data.labels import NO_LABEL, note_unlabelled
from accum.data.tables.cells import (
    LABEL_NAMES,
    MISSING,
    Sheet,
    categories,
    folded,
    is_text,
    missing,
    spelling,
)
from accum.errors import InputError

FEW_CLASSES = 20
FEW_TYPOS, RARE_TYPOS = 20, 0.01  # different words among numbers; their share of the rows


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


def _as_in_training(sheet: Sheet, label: str) -> Sheet:
    """Give a test label such as ``low.`` the spelling that it has in the training rows."""
    if not sheet.is_test.any() or not is_text(sheet.columns[label]):
        return sheet
    names, codes = categories(sheet.columns[label])
    trained = {names[code] for code in np.unique(codes[~sheet.is_test]) if code >= 0}
    counts = Counter(map(spelling, trained))
    known = {spelling(name): name for name in trained if counts[spelling(name)] == 1}
    unseen = [name for name in names if name not in trained]
    if not (matches := {name: known[spelling(name)] for name in unseen if spelling(name) in known}):
        return sheet
    pairs = some(f"{theirs!r} as {ours!r}" for theirs, ours in matches.items())
    message = f"The test rows' labels were read as the training rows spell them: {pairs}."
    sheet.note("test_labels", message, value=len(matches))
    cells = pa.array([matches.get(name, name) for name in names], pa.large_string())
    return replace(
        sheet, columns=sheet.columns | {label: cells.take(pa.array(codes, mask=codes < 0))}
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


def with_labels(sheet: Sheet, label: str, keep: Container[str]) -> Sheet:
    """Among names, "None" may well be a class. Among numbers it is a missing label."""
    sheet = _as_in_training(sheet, label)
    names, codes = categories(single(sheet, label))
    marks = [name for name in names if name.lower() in MISSING]
    words = [name for name in names if _whole(name) is None and name not in marks]
    unlabelled = codes < 0 if words else missing(sheet.columns[label])
    if marks := [name for name in marks if words and name.lower() not in NO_LABEL]:
        message = f"{some(marks)} in the column {label} counts as a class."
        sheet.note("missing_as_class", f"{message} Empty those cells if they are missing.", True)
    typos = np.isin(codes, [place for place, name in enumerate(names) if name in words[:FEW_TYPOS]])
    few = 0 < len(words) <= min(FEW_TYPOS, (len(names) - 1) / 2) and typos.mean() < RARE_TYPOS
    if few and "labels" not in keep:
        advice = "Mend it, or set data.keep: labels to make it a class"
        raise sheet.fault(label, typos, f"but nearly all labels are numbers. {advice}")
    if unlabelled.all():
        raise InputError(f"{sheet.origin}: the column {label} holds no labels")
    if count := int(unlabelled.sum()):
        first = sheet.place(int(unlabelled.argmax()))
        sheet.notices.append(note_unlabelled(count, len(sheet), f", the first at {first}"))
    return sheet.kept(~unlabelled)


def labels_of(sheet: Sheet, label: str) -> np.ndarray:
    names, codes = categories(sheet.columns[label])
    wholes = [_whole(name) for name in names]
    numbers = pd.to_numeric([name.replace(",", ".") for name in names], errors="coerce")
    fractions = None in wholes and not pd.isna(numbers).any()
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
    return np.array(names if None in wholes else wholes)[codes]
