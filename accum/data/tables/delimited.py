"""A reader for CSV and its relatives.

The delimiter and the header are found in the first lines. Every cell is read as text, and typed
later.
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

from accum.contents import Notice
from accum.data.files import some, unpacked
from accum.data.tables.cells import BLANKS, LABEL_NAMES, Sheet, empty, folded, tidy
from accum.errors import InputError
from accum.text import recoded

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
