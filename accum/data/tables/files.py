"""Read a table from one file, or from the files of its splits: Parquet, or CSV and its relatives.

In text, the delimiter and the header are found in the first lines. Every cell is read as text, and
typed later.
"""

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from accum.config.victim import DataConfig, table_suffix
from accum.contents import Notice
from accum.data.dataset import Source, check_size
from accum.data.files import TEST_WORDS, TRAIN_WORDS, marked, some, subfolders, unpacked, visible
from accum.data.tables.cells import BLANKS, LABEL_NAMES, Sheet, empty, folded, tidy
from accum.data.tables.reading import from_sheet, label_column, pictures_of
from accum.errors import InputError
from accum.text import recoded

# In a folder, files of these kinds are more often notes than tables.
NOTES = (".txt", None)
# A tie goes to the earlier one, since commas also stand in numbers and in text.
DELIMITERS = "\t;|,"
NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.I)
SAMPLED_LINES = 200
BLOCK = 2**24
COPIES = 2  # The text is held beside its cells.
OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for",
    b"<!DOCTYPE": "a web page; download the table itself",
}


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


def read_tables(train: list[Path], tests: list[list[Path]], config: DataConfig) -> Source:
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
    return pictures_of(sheet, config) or from_sheet(sheet, config)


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


class Row(NamedTuple):
    cells: list[str]
    start: int
    end: int
    """It takes the lines from ``start`` up to ``end``."""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Header(NamedTuple):
    names: list[str] | None
    """None if the file has no header."""
    width: int
    start: int
    body: int
    """The first line of the header, and the first line of the rows."""


def read_delimited(file: Path, label: str | None) -> Sheet:
    content, notices = _text(file)
    if not (delimiter := _delimiter_of(_first_lines(content))):
        content = re.sub(rb"(?<=\S) +(?=\S)", b"\t", content)
        if not (delimiter := _delimiter_of(_first_lines(content))):
            raise InputError(
                f"{file} is empty or has a single column; expected cells parted by commas, "
                "semicolons, tabs, bars or spaces"
            )
    if b' "' in content:
        content = re.sub(rb'(?m)(^|%b) +"' % re.escape(delimiter.encode()), rb'\1"', content)
    lines = _first_lines(content)
    header = _header_of(lines, delimiter, label, str(file))
    names = _names(header, file)
    body = pa.py_buffer(content)[len("".join(lines[: header.body]).encode()) :]
    table = _parsed(body, names, delimiter, header, file)
    sheet = Sheet.of(dict(zip(names, table.columns, strict=True)), str(file))
    sheet = replace(sheet, delimiter=delimiter, notices=notices)
    if b'"' in content:
        _check_quotes(sheet, header.width)
    if title := [
        text for line in lines[: header.start] if (text := line.strip(BLANKS + delimiter))
    ]:
        message = f"{file}: {len(title)} line(s) above the table were skipped: {title[0]!r:.60}."
        sheet.note("title", message, value=len(title))
    if header.names is None:
        message = f"{file} has no header, so its columns are named 1 to {header.width}."
        sheet.note("no_header", message)
    return sheet.kept(~_filler(sheet, header.names))


def _text(file: Path) -> tuple[bytes, list[Notice]]:
    advice = "keep fewer rows, or save it as Parquet"
    content = unpacked(file, f"{file}: its text and cells", advice, COPIES)
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{file} is not a table in text but {kind}")
    content, guessed = recoded(content, file, joined=True)
    message = (
        f"{file} is not UTF-8 and was read as Windows-1252. If its names look wrong, save it as "
        "UTF-8."
    )
    return content, [Notice(code="encoding", message=message)] if guessed else []


def _first_lines(content: bytes) -> list[str]:
    return [line.decode() for line in islice(io.BytesIO(content), SAMPLED_LINES)]


def _delimiter_of(lines: list[str]) -> str | None:
    """The one that gives the most lines the same number of cells."""

    def agreeing(delimiter: str) -> int:
        width, count = _usual_width(_rows(lines, delimiter))
        return count if width > 1 else 0

    best = max(DELIMITERS, key=agreeing)
    return best if 4 * agreeing(best) > sum(bool(line.strip()) for line in lines) else None


def _header_of(lines: list[str], delimiter: str, label: str | None, origin: str) -> Header:
    rows = _rows(lines, delimiter)
    width, fullest = _usual_width(rows)[0], max(len(row.filled) for row in rows)
    # A title has few cells, even where a spreadsheet has padded it to the table's width.
    full = [row for row in rows if len(row.filled) > min(fullest, width) / 2]
    wanted = {folded(label)} if label else set(LABEL_NAMES)
    named = [
        row
        for row in full
        if any(folded(cell) in wanted and not NUMBER.fullmatch(cell) for cell in row.cells)
    ]
    fitting = [row for row in full if len(row.cells) >= width and not any(row.cells[width:])]
    first = next(iter(named or fitting or rows))
    if any(_is_data(row) and row.start < first.start for row in fitting):
        first, named = fitting[0], []
    if not named and _is_data(first):
        return Header(None, width, first.start, first.start)
    below = [row for row in rows if row.start >= first.end]
    width = _usual_width(below)[0] or len(first.cells)
    nameless = any(any(row.cells[len(first.cells) :]) for row in below if len(row.cells) == width)
    if nameless or any(first.cells[width:]):
        raise InputError(
            f"{origin}, line {first.start + 1}: the header has {len(first.cells)} names, but the "
            f"rows have {width} cells. Name every column, and quote cells that hold {delimiter!r}"
        )
    return Header((first.cells + [""] * width)[:width], width, first.start, first.end)


def _is_data(row: Row) -> bool:
    """Numbers may be names too, as pandas' 0, 1, 2, … are."""
    numbers = [cell for cell in row.cells if NUMBER.fullmatch(cell)]
    counting = [[str(n) for n in range(start, start + len(numbers))] for start in (0, 1)]
    return 3 * len(numbers) > len(row.filled) and not (len(numbers) > 2 and numbers in counting)


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    reader, rows, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            rows.append(Row([tidy(cell) for cell in cells], start, reader.line_num))
            start = reader.line_num
    except csv.Error:  # a cell past the module's limit, as a whole row is under a wrong delimiter
        pass
    return [row for row in rows if row.filled]


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many lines the rows with it take."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return width, sum(row.end - row.start for row in rows if len(row.cells) == width)


def _names(header: Header, file: Path) -> list[str]:
    if header.names is None:
        return [str(number) for number in range(1, header.width + 1)]
    names = [name or f"Unnamed: {index}" for index, name in enumerate(header.names)]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise InputError(
            f"{file}, line {header.start + 1}: several columns are named {some(twice)}. Give each "
            "a name of its own, or add a header if this line is a row"
        )
    return names


def _parsed(
    body: pa.Buffer, names: list[str], delimiter: str, header: Header, file: Path
) -> pa.Table:
    if not body.size:
        raise InputError(f"{file} has a header but no rows")
    uneven = []

    def on_uneven(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(BLANKS + delimiter + '"'):
            return "skip"
        uneven.append(row)
        return "error"

    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_uneven
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException as error:
        if not uneven:
            raise InputError(f"{file} cannot be read as a table: {error}") from None
        row = uneven[0]
        raise InputError(
            f"{file}, row {row.number} below the header: {row.text!r:.80} has "
            f"{row.actual_columns} cells, but the table has {header.width} columns. Mend or remove "
            f"that line, and quote cells that hold {delimiter!r}"
        ) from None


def _check_quotes(sheet: Sheet, width: int) -> None:
    """A quote that is never closed would swallow the rows after it."""
    whole_row = rf"\n([^\n]*[{sheet.delimiter}]){{{min(width - 1, 100)}}}"
    for name, cells in sheet.columns.items():
        if pc.any(pc.match_substring(cells, "\n")).as_py():
            found = pc.match_substring_regex(cells, whole_row).fill_null(False)
            if (swallows := found.to_numpy(zero_copy_only=False)).any():
                raise sheet.fault(name, swallows, "which runs over whole rows; close its quote")


def _filler(sheet: Sheet, header: list[str] | None) -> np.ndarray:
    """Empty rows, and the header again where files were joined."""
    blank, repeated = np.ones(len(sheet), dtype=bool), np.full(len(sheet), header is not None)
    for index, cells in enumerate(sheet.columns.values()):
        if blank.any():
            blank &= empty(cells)
        if header and header[index] and repeated.any():
            same = pc.equal(cells, header[index]).fill_null(False)
            repeated &= same.to_numpy(zero_copy_only=False)
    return blank | repeated
