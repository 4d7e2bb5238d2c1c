"""Decide what each column of a table is: numbers, categories, or nothing for the model."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from accum.config.victim import DataConfig
from accum.data.dataset import Column, Source, check_size
from accum.data.tables.cells import Sheet, categories, empty, is_text
from accum.data.tables.roles import labelled, note_spellings, parted
from accum.data.tables.suspects import looks_like_id
from accum.data.tables.values import holds_dates, missing, numeric_columns
from accum.errors import InputError

# What pandas and R call the index that they save.
INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")
FEW_CATEGORIES = 20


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
    if looks_like_id(name, values[~sheet.is_test]):
        sheet.note(
            "id_column",
            f"The column {name} looks like an id. The model gets it as a number, and may learn "
            "the file's order from it. List it in data.ignore.",
            warning=True,
        )
    return Column(name), values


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
