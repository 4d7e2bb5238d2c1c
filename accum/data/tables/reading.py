"""Decide what a table's columns hold: the label, the client, the time, and the model's inputs.

The inputs are numbers and categories, or images. Those come as a column of encoded files, or as a
column for each pixel.
"""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from accum.config.victim import DataConfig
from accum.data.dataset import Column, Examples, Source, check_size
from accum.data.files import some
from accum.data.images.arrays import square, unflattened
from accum.data.images.decoding import Encoded, decode
from accum.data.tables.cells import (
    LABEL_NAMES,
    MISSING,
    Sheet,
    categories,
    empty,
    folded,
    holds_dates,
    is_text,
    missing,
    numeric_columns,
    ranked_dates,
)
from accum.errors import InputError

# What pandas and R call the index that they save.
INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uid|uuid|idx|index|key|row|no|nr|number)$)|[a-z](Id|ID)$")
SURELY_ID = re.compile(r"(?i:(^|[\W_])(id|uid|uuid)$)|[a-z](Id|ID)$")
FEW_CATEGORIES = 20
PIXEL_NAME = re.compile(r"(pixel|pix|px)[ _.-]?\d+|\d+x\d+", re.I)
FEWEST_PIXELS = 8 * 8
FEW_CLASSES = 20


def from_sheet(sheet: Sheet, config: DataConfig) -> Source:
    """Its rows hold a number a column: the value or the category's index, and NaN if missing."""
    sheet, rows = labelled(sheet, config)
    chosen = {sheet.find("data.categorical", name) for name in config.categorical}
    sheet = replace(sheet, columns=_usable(sheet, chosen))
    what = f"{sheet.origin}: {len(sheet):,} rows of {len(sheet.columns):,} columns"
    check_size(8 * len(sheet) * len(sheet.columns), what, "keep fewer rows or columns")
    names = [name for name in sheet.columns if name not in chosen]
    numbers = numeric_columns(sheet, names, config.decimal)
    found = [
        _numbers(sheet, name, numbers[name])
        if name in numbers
        else _categories(sheet, name, name in chosen)
        for name in sheet.columns
    ]
    if not (kept := [each for each in found if each]):
        reasons = " ".join(notice.message for notice in sheet.notices)
        raise InputError(f"{sheet.origin} has no column that the model could read. {reasons}")
    if config.shape and config.shape != (len(kept),):
        raise InputError(f"data.shape is {config.shape[0]}, but the rows have {len(kept)} columns")
    columns, values = zip(*kept, strict=True)
    source = Source.of(parted(sheet, replace(rows, inputs=np.stack(values, 1))), sheet.notices)
    return replace(source, columns=columns)


def _usable(sheet: Sheet, chosen: set[str]) -> dict[str, pa.Array]:
    usable: dict[str, pa.Array] = {}
    for name, cells in sheet.columns.items():
        if missing(cells[:100]).all() and missing(cells).all():
            if not name.startswith("Unnamed: "):
                sheet.note("empty_column", f"The column {name} is empty and was left out.")
        elif name not in chosen and holds_dates(cells):
            message = f"The column {name} holds dates or times and was left out."
            sheet.note("time_column", f"{message} data.order streams the rows in its order.")
        elif pa.types.is_nested(cells.type):
            usable |= _spread(sheet, name)
        else:
            usable[name] = cells
    return usable


def _spread(sheet: Sheet, name: str) -> dict[str, pa.Array]:
    """A column of lists, such as embeddings, as a column for each position."""
    cells = sheet.columns[name]
    if not hasattr(cells.type, "value_type") or pa.types.is_nested(cells.type.value_type):
        raise InputError(
            f"{sheet.origin}: the column {name} holds {cells.type}; list it in data.ignore"
        )
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    if (uneven := lengths != lengths.max()).any():
        raise sheet.fault(name, uneven, f"but other rows hold {lengths.max()} values")
    return {f"{name}[{index}]": pc.list_element(cells, index) for index in range(lengths.max())}


def _numbers(sheet: Sheet, name: str, values: np.ndarray) -> tuple[Column, np.ndarray] | None:
    if INDEX_NAME.fullmatch(name) and (values == values.round()).all():
        sheet.note("index_column", f"The column {name} only numbers the rows and was left out.")
        return None
    if _looks_like_id(name, values[~sheet.is_test]):
        sheet.note(
            "id_column",
            f"The column {name} looks like an id. The model gets it as a number, and may learn "
            "the file's order from it. List it in data.ignore.",
            warning=True,
        )
    return Column(name), values


def _looks_like_id(name: str, values: np.ndarray) -> bool:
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


def _categories(sheet: Sheet, name: str, chosen: bool) -> tuple[Column, np.ndarray] | None:
    cells = sheet.columns[name]
    given = int((~empty(cells)).sum())
    distinct = pc.count_distinct(cells).as_py()
    if not chosen and distinct > max(FEW_CATEGORIES, given / 2):
        sheet.note(
            "id_column",
            f"The column {name} looks like an id or free text, with {distinct:,} different values "
            f"in {given:,} cells, such as {cells.drop_null()[0].as_py()!r:.40}, and was left out. "
            "If it holds numbers, write them without units.",
            warning=True,
            value=distinct,
        )
        return None
    names, codes = categories(cells)
    if is_text(cells):
        note_spellings(sheet, name, names)
        if len(names) > FEW_CATEGORIES and not chosen and all(n[0].isdigit() for n in names):
            message = f"The column {name} was read as categories, such as {names[0]!r:.40}."
            advice = "Write numbers without units, or list it in data.categorical."
            sheet.note("mixed_column", f"{message} {advice}", warning=True)
    return Column(name, tuple(names)), np.where(codes < 0, np.nan, codes)


def pictures_of(sheet: Sheet, config: DataConfig) -> Source | None:
    """None if the table is an ordinary one."""
    ignored = {sheet.find("data.ignore", name) for name in config.ignore}
    names = [name for name in sheet.columns if name not in ignored]
    if files := [name for name in names if _holds_files(sheet.columns[name].type)]:
        if len(files) > 1:
            raise InputError(
                f"{sheet.origin} has images in {some(files)}; list all but one in data.ignore"
            )
        return _decoded(sheet, files[0], config)
    pixels = [name for name in names if PIXEL_NAME.fullmatch(name)]
    shape = config.shape or (square(len(pixels)) if len(pixels) >= FEWEST_PIXELS else None)
    return _unflattened(sheet, pixels, shape, config) if shape and len(shape) > 1 else None


def _holds_files(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return bool(kind.get_field_index("bytes") >= 0)
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _decoded(sheet: Sheet, name: str, config: DataConfig) -> Source:
    sheet, rows = labelled(sheet, config)
    cells = sheet.columns[name]
    if pa.types.is_struct(cells.type):
        cells = cells.flatten()[cells.type.get_field_index("bytes")]
    if (absent := empty(cells)).any():
        raise sheet.fault(name, absent, "not an image's bytes; embed the files in the table")
    files = [Encoded(sheet.place(i), content) for i, content in enumerate(cells.to_pylist())]
    pixels, notices = decode(files, config.resize, sheet.origin)
    _note_unused(sheet, [name])
    return Source.of(parted(sheet, replace(rows, inputs=pixels)), sheet.notices + notices)


def _unflattened(
    sheet: Sheet, pixels: list[str], shape: tuple[int, ...], config: DataConfig
) -> Source:
    sheet, rows = labelled(sheet, config)
    if not (names := [name for name in pixels or sheet.columns if name in sheet.columns]):
        raise InputError(f"{sheet.origin} has no columns of pixels for data.shape")
    what = f"{sheet.origin}: {len(sheet):,} rows of {len(names):,} pixels"
    check_size(8 * len(sheet) * len(names), what, "keep fewer rows, or save them as an .npz")
    numbers = numeric_columns(sheet, names, config.decimal)
    values = np.empty((len(names), len(sheet)), dtype=np.float32)
    for index, name in enumerate(names):
        values[index] = numbers.pop(name, np.nan)
        if (absent := np.isnan(values[index])).any():
            raise sheet.fault(name, absent, "but every pixel must be a number")
    _note_unused(sheet, names)
    sets = parted(sheet, replace(rows, inputs=values.T))
    return unflattened(sets, shape, sheet.origin).noting(*sheet.notices)


def _note_unused(sheet: Sheet, used: list[str]) -> None:
    if unused := sorted(set(sheet.columns) - set(used)):
        sheet.note("unused_columns", f"The model gets only the images, and not {some(unused)}.")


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
