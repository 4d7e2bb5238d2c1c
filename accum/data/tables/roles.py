"""The columns that are not features: the label, the client and the time."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from accum.config.victim import DataConfig
from accum.data.dataset import Examples
from accum.data.files import some
from accum.data.tables.cells import LABEL_NAMES, Sheet, categories, empty, folded, is_text
from accum.data.tables.values import MISSING, holds_dates, missing, numeric_columns, ranked_dates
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


def labelled(sheet: Sheet, config: DataConfig) -> tuple[Sheet, Examples]:
    """The other columns of the rows that have a label, and those rows with no inputs yet."""
    label = label_column(sheet, config)
    client = config.client and sheet.find("data.client", config.client)
    order = config.order and sheet.find("data.order", config.order)
    if label in (client, order):
        raise InputError(f"the column {label} holds the labels, so it is no client's name or time")
    if not config.label:
        sheet.note("label_column", f"The labels come from the column {label}; data.label sets it.")
    sheet = _with_labels(sheet, label)
    rows = Examples(
        np.empty((len(sheet), 0)),
        _labels(sheet, label),
        clients_of(sheet, client) if client else None,
        times_of(sheet, order, config.decimal) if order else None,
        clients_required=bool(client),
    )
    taken = {label, client, order, *(sheet.find("data.ignore", name) for name in config.ignore)}
    others = {name: cells for name, cells in sheet.columns.items() if name not in taken}
    return replace(sheet, columns=others), rows


def parted(sheet: Sheet, rows: Examples) -> list[Examples]:
    """The training rows, and the test rows if there are any. Those come last."""
    count = int((~sheet.is_test).sum())
    return [rows.select(slice(count)), rows.select(slice(count, None))][: 1 + (count < len(rows))]


def clients_of(sheet: Sheet, name: str) -> np.ndarray:
    if (unowned := empty(_plain(sheet, name))).any():
        raise sheet.fault(name, unowned, "but data.client needs a client for every row")
    names, codes = categories(sheet.columns[name])
    if is_text(sheet.columns[name]):
        note_spellings(sheet, name, names)
    return codes


def times_of(sheet: Sheet, name: str, decimal: str | None) -> np.ndarray:
    cells = _plain(sheet, name)
    if (timeless := missing(cells)).any():
        raise sheet.fault(name, timeless, "but data.order needs a time for every row")
    if not is_text(cells):
        times = cells.to_numpy(zero_copy_only=False)
    elif holds_dates(cells) or not (numbers := numeric_columns(sheet, [name], decimal)):
        times = ranked_dates(sheet, name)
    else:
        times = numbers[name]
    distinct, ranks = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"data.order: every row of {sheet.origin} has the same {name}")
    return ranks


def note_spellings(sheet: Sheet, name: str, values: list[str]) -> None:
    plain = {value: folded(value).rstrip(".") for value in values}
    counts = Counter(plain.values())
    if alike := [value for value in values if counts[plain[value]] > 1]:
        sheet.note(
            "spellings",
            f"The column {name} holds {some(map(repr, sorted(alike, key=folded)))}, which differ "
            "only in letter case, spaces or a full stop, and were kept apart. Spell them alike if "
            "they are one.",
            warning=True,
            value=len(alike),
        )


def _plain(sheet: Sheet, name: str) -> pa.Array:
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


def _with_labels(sheet: Sheet, label: str) -> Sheet:
    """Among names, "None" or "NA" may well be a class. Among numbers it is a missing label."""
    names, codes = categories(_plain(sheet, label))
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


def _labels(sheet: Sheet, label: str) -> np.ndarray:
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
