"""Join the sheets of several files into one, with no file and no column in it twice."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from accum.data.files import some
from accum.data.tables.cells import Sheet
from accum.data.tables.folders import are_shards
from accum.data.tables.libsvm import widened
from accum.errors import InputError


def named_as(sheet: Sheet, first: Sheet) -> Sheet:
    """Often only the first file of a table has the header."""
    if not sheet.headless or first.headless or len(sheet.columns) != len(first.columns):
        return sheet
    if not first.aliases:
        message = f"{sheet.origin} has no header, so its columns are named as in {first.origin}."
        sheet.note("no_header", message)
    columns = dict(zip(first.columns, sheet.columns.values(), strict=True))
    return replace(sheet, columns=columns, headless=False)


def without_excerpts(sheets: dict[Path, Sheet]) -> dict[Path, Sheet]:
    """Leave out a file whose rows are all in another file of the same split, as those of NSL-KDD's
    ``KDDTrain+_20Percent.txt`` are in ``KDDTrain+.txt``."""
    types = {cells.type for sheet in sheets.values() for cells in sheet.columns.values()}
    if are_shards(list(sheets)) or any(map(pa.types.is_nested, types)):
        return sheets
    kept: dict[Path, Counter[int]] = {}
    for file in sorted(sheets, key=lambda file: -len(sheets[file])):
        frame = pa.table(sheets[file].columns).to_pandas(use_threads=False)
        rows = Counter(pd.util.hash_pandas_object(frame, index=False).tolist())
        if whole := next((other for other in kept if rows <= kept[other]), None):
            message = f"{file.name} was left out, since all its rows are in {whole.name}."
            sheets[whole].note("repeated_file", message)
        else:
            kept[file] = rows
    return {file: sheet for file, sheet in sheets.items() if file in kept}


def joined(sheets: list[Sheet], origin: str) -> Sheet:
    if len(sheets) == 1:
        return sheets[0]
    if all(sheet.sparse for sheet in sheets):
        names = {name for sheet in sheets for name in sheet.columns}
        sheets = [widened(sheet, names) for sheet in sheets]
    first = sheets[0]
    for sheet in sheets:
        if odd := sorted(set(sheet.columns) ^ set(first.columns)):
            raise InputError(f"only one of {first.origin} and {sheet.origin} has {some(odd)}")
    try:
        tables = [pa.table(sheet.columns) for sheet in sheets]
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"the tables in {origin} differ in a column's type: {error}") from None
    return replace(
        first,
        columns={name: table[name].combine_chunks() for name in first.columns},
        origin=origin,
        rows=np.concatenate([sheet.rows for sheet in sheets]),
        is_test=np.concatenate([sheet.is_test for sheet in sheets]),
        notices=[notice for sheet in sheets for notice in sheet.notices],
    )


def without_copies(sheet: Sheet, label: str) -> Sheet:
    """Columns that have the same name and the same values are read once."""
    columns, copies, renamed = dict(sheet.columns), [], list[str]()
    for name, first in sheet.repeats.items():
        earlier = [first, *(other for other in renamed if sheet.repeats[other] == first)]
        if any(columns[name].equals(columns[other]) for other in earlier):
            del columns[name]
            copies.append(first)
        elif first == label:
            raise InputError(
                f"{sheet.origin}: several columns are named {label}, and their values differ. "
                "Leave that name to the one that holds the labels"
            )
        else:
            renamed.append(name)
    if copies:
        message = f"The column(s) {some(dict.fromkeys(copies))} come again with the same values"
        sheet.note("repeated_column", f"{message}, and were read once.", value=len(copies))
    if renamed:
        message = f"Different columns share a name, so the later ones are named {some(renamed)}."
        sheet.note("repeated_column", message, value=len(renamed))
    return replace(sheet, columns=columns)
