"""Read a table from one file, or from the files of its splits."""

from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from accum.config.victim import DataConfig
from accum.data.dataset import Source
from accum.data.files import some
from accum.data.tables.cells import Sheet, empty
from accum.data.tables.delimited import read_text
from accum.data.tables.joining import joined, named_as, without_copies, without_excerpts
from accum.data.tables.labels import label_column, single
from accum.data.tables.parquet import is_parquet, read_parquet
from accum.data.tables.reading import from_sheet, pictures_of
from accum.data.tables.uci import companion_of, with_names
from accum.errors import InputError


def read_tables(train: list[Path], tests: list[list[Path]], config: DataConfig) -> Source:
    sheet = _sheet(train, tests, config)
    source = pictures_of(sheet, config) or from_sheet(sheet, config)
    return replace(source, order=sheet.orders.get(label_column(sheet, config), ()))


def _sheet(train: list[Path], tests: list[list[Path]], config: DataConfig) -> Sheet:
    first = _read(train[0], config)
    label = label_column(first, config)

    def read(files: list[Path]) -> dict[Path, Sheet]:
        sheets = {file: first if file == train[0] else _read(file, config, first) for file in files}
        return without_excerpts(sheets)

    training = read(train)
    labelled = (s for s in map(read, tests) if all(_is_labelled(t, label) for t in s.values()))
    testing = next(labelled, {})
    if not tests and len(train) == 1 and (file := companion_of(train[0])):
        testing = _test_file_beside(file, first, label, config)
    sheets = [*training.values(), *(replace(s, is_test=~s.is_test) for s in testing.values())]
    sheet = joined(sheets, str(train[0].parent))
    if tests or testing or len(train) > 1:
        rest = "no other file has labelled test rows"
        rest = f"the test rows from {some(testing)}" if testing else rest
        sheet.note("split_files", f"The training rows come from {some(training)}, and {rest}.")
    return without_copies(sheet, label)


def _read(file: Path, config: DataConfig, first: Sheet | None = None) -> Sheet:
    parquet = file.is_dir() or is_parquet(file)
    sheet = read_parquet(file) if parquet else read_text(file, config.label)
    if not len(sheet):
        raise InputError(f"{file} has no rows")
    sheet = with_names(sheet, file) if first is None else named_as(sheet, first)
    if sheet.headless:
        message = f"{file} has no header, so its columns are named 1 to {len(sheet.columns)}."
        sheet.note("no_header", message)
    return sheet


def _test_file_beside(
    file: Path, first: Sheet, label: str, config: DataConfig
) -> dict[Path, Sheet]:
    """A test file that was only found beside the table must not keep that from being read."""
    try:
        sheet = _read(file, config, first)
        fits = sheet.sparse or set(sheet.columns) == set(first.columns)
        if fits and _is_labelled(sheet, label):
            return {file: sheet}
        reason = "it has no labels" if fits else "it has other columns"
    except InputError as error:
        reason = str(error)
    first.note("test_file_unread", f"{file.name} gives no test rows: {reason}.", warning=True)
    return {}


def _is_labelled(sheet: Sheet, label: str) -> bool:
    """Hubs and contests hide a test set's labels by leaving them out, or by making all −1."""
    if label not in sheet.columns or empty(cells := single(sheet, label)).all():
        return False
    return cells.unique().cast(pa.string()).to_pylist() not in (["-1"], ["?"])
