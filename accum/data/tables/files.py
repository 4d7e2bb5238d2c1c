"""Read a table from one file, or from the files of its splits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from accum.config.victim import DataConfig, table_suffix
from accum.data.dataset import Source, check_size
from accum.data.files import TEST_WORDS, TRAIN_WORDS, marked, some, subfolders, visible
from accum.data.tables.cells import Sheet, empty, tidy
from accum.data.tables.delimited import read_delimited
from accum.data.tables.reading import from_sheet, pictures_of
from accum.data.tables.roles import label_column
from accum.errors import InputError

# In a folder, files of these kinds are more often notes than tables.
NOTES = (".txt", None)


def tables_in(folder: Path) -> tuple[list[Path], list[list[Path]]] | None:
    """The training files of a folder that holds tables, and the files of each other split."""
    inner = subfolders(folder)
    tables = [entry for entry in visible(folder) if table_suffix(entry) not in NOTES]
    if len(inner) == 1 and set(tables) <= set(inner):
        return tables_in(inner[0])
    if not tables or inner:
        return None
    train = marked(tables, TRAIN_WORDS)
    tests = [marked(set(tables) - set(train), (word,)) for word in TEST_WORDS]
    shards = all(file.name.startswith("part") for file in tables)
    if not train and (len(tables) == 1 or shards):
        return tables, []
    if not train:
        raise InputError(f"{folder} holds several tables ({some(tables)}); set data.path to one")
    return train, [files for files in tests if files]


def read_tables(
    train: list[Path], tests: list[list[Path]], size: tuple[int, int] | None, config: DataConfig
) -> Source:
    sheets = [_read(file, config) for file in train]
    label, used = label_column(sheets[0], config), list(train)
    for files in tests:
        found = [_read(file, config) for file in files]
        if all(_is_labelled(sheet, label) for sheet in found):
            sheets += [replace(sheet, is_test=~sheet.is_test) for sheet in found]
            used += files
            break
    sheet = _joined(sheets, str(train[0].parent)) if len(sheets) > 1 else sheets[0]
    del sheets
    if tests or len(train) > 1:
        tested = f"the test rows from {some(used[len(train) :])}" if used != train else ""
        rest = tested or "no other file has labelled test rows"
        sheet.note("split_files", f"The training rows come from {some(train)}, and {rest}.")
    return pictures_of(sheet, size, config) or from_sheet(sheet, config)


def _read(file: Path, config: DataConfig) -> Sheet:
    with file.open("rb") as opened:
        parquet = opened.read(4) == b"PAR1" or table_suffix(file) in (".parquet", ".pq")
    sheet = _read_parquet(file) if parquet else read_delimited(file, config.label)
    if not len(sheet):
        raise InputError(f"{file} has no rows")
    return sheet


def _read_parquet(file: Path) -> Sheet:
    try:
        with pyarrow.parquet.ParquetFile(file) as opened:
            about = opened.metadata
            groups = [about.row_group(index) for index in range(about.num_row_groups)]
            stored = sum(group.total_byte_size for group in groups)
            what = f"{file}: {about.num_rows:,} rows of {about.num_columns:,} columns"
            needed = max(stored, 8 * about.num_rows * about.num_columns)
            check_size(needed, what, "keep fewer rows or columns")
            table = opened.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file} is truncated, or is not a Parquet file: {error}") from None
    names = [tidy(name) for name in table.column_names]
    if len(set(names)) < len(names):
        raise InputError(f"{file}: several columns have one name; give each its own")
    return Sheet.of(dict(zip(names, table.columns, strict=True)), str(file))


def _is_labelled(sheet: Sheet, label: str) -> bool:
    """Hubs and contests hide a test set's labels by leaving them out, or by making all −1."""
    if label not in sheet.columns or empty(cells := sheet.columns[label]).all():
        return False
    return cells.unique().cast(pa.string()).to_pylist() != ["-1"]


def _joined(sheets: list[Sheet], origin: str) -> Sheet:
    first = sheets[0]
    for sheet in sheets:
        if odd := sorted(set(sheet.columns) ^ set(first.columns)):
            raise InputError(f"only one of {first.origin} and {sheet.origin} has {some(odd)}")
    try:
        tables = [pa.table(sheet.columns) for sheet in sheets]
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"the tables in {origin} differ in a column's type: {error}") from None
    return Sheet(
        {name: table[name].combine_chunks() for name in first.columns},
        origin,
        np.concatenate([sheet.rows for sheet in sheets]),
        np.concatenate([sheet.is_test for sheet in sheets]),
        first.delimiter,
        [notice for sheet in sheets for notice in sheet.notices],
    )
