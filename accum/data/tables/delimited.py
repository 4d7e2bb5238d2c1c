"""A reader for CSV and its relatives. Every cell is read as text and typed later."""

import io
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from accum.data.names import some
from accum.data.tables.cells import BLANKS, Sheet, empty
from accum.data.tables.header import Header, delimiter_of, header_of
from accum.data.tables.text import read_text
from accum.errors import InputError

SAMPLED_LINES = 200
BLOCK = 2**24


def read_delimited(file: Path, label: str | None) -> Sheet:
    content, notices = read_text(file)
    if not (delimiter := delimiter_of(_first_lines(content))):
        content = re.sub(rb"(?<=\S) +(?=\S)", b"\t", content)
        if not (delimiter := delimiter_of(_first_lines(content))):
            raise InputError(
                f"{file} is empty or has a single column; expected cells parted by commas, "
                "semicolons, tabs, bars or spaces"
            )
    if b' "' in content:
        content = re.sub(rb'(?m)(^|%b) +"' % re.escape(delimiter.encode()), rb'\1"', content)
    lines = _first_lines(content)
    header = header_of(lines, delimiter, label, str(file))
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


def _first_lines(content: bytes) -> list[str]:
    return [line.decode() for line in islice(io.BytesIO(content), SAMPLED_LINES)]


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
