"""Read CSV and its relatives. Every cell is read as text, and typed later."""

import io
import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from accum.contents import Notice
from accum.data.files import OWN_LOADER, unpacked
from accum.data.tables.cells import BLANKS, NO_TEXT, Sheet, empty, numbered
from accum.data.tables.header import Header, delimiter_of, header_of
from accum.data.tables.libsvm import is_libsvm, read_libsvm
from accum.errors import InputError
from accum.text import decoded

SAMPLED_LINES = 200
BLOCK = 2**24
COPIES = 2  # The text is held beside its cells.
OTHER_FORMATS = {
    b"PK\x03\x04": f"a spreadsheet or a zip archive; save it as CSV, {OWN_LOADER}",
    b"\xd0\xcf\x11\xe0": f"a spreadsheet; save it as CSV, {OWN_LOADER}",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for",
    b"<!DOCTYPE": "a web page; download the table itself",
}
BETWEEN_WORDS = re.compile(r"[^\W\d]{2} [^\W\d]")


def read_text(file: Path, label: str | None) -> Sheet:
    content, notices = _text(file)
    lines = _first_lines(content)
    try:
        sheet = read_libsvm(content, file) if is_libsvm(lines) else _delimited(content, file, label)
    except InputError as error:
        if 2 * sum(len(BETWEEN_WORDS.findall(line)) > 1 for line in lines) > len(lines) > 1:
            advice = str(error).removesuffix(f", {OWN_LOADER}")
            raise InputError(f"{advice}. If it holds sentences: {NO_TEXT}") from None
        raise
    return replace(sheet, notices=notices + sheet.notices)


def _delimited(content: bytes, file: Path, label: str | None) -> Sheet:
    if not (delimiter := delimiter_of(_first_lines(content))):
        content = re.sub(rb"(?<=\S) +(?=\S)", b"\t", content)
        if not (delimiter := delimiter_of(_first_lines(content))):
            raise InputError(
                f"{file} is empty or has a single column; part its cells by commas, semicolons, "
                f"tabs, bars or spaces, {OWN_LOADER}"
            )
    if b' "' in content:
        content = re.sub(rb'(?m)(^|%b) +"' % re.escape(delimiter.encode()), rb'\1"', content)
    lines = _first_lines(content)
    header = header_of(lines, delimiter, label, str(file))
    names = numbered(header.width)
    body = pa.py_buffer(content)[len("".join(lines[: header.body]).encode()) :]
    table = _parsed(body, names, delimiter, header, file)
    if header.names is not None:
        names = [name or f"Unnamed: {index}" for index, name in enumerate(header.names)]
    sheet = Sheet.named(names, table.columns, str(file))
    sheet = replace(sheet, delimiter=delimiter, headless=header.names is None)
    if b'"' in content:
        _check_quotes(sheet, header.width)
    if title := [
        text for line in lines[: header.start] if (text := line.strip(BLANKS + delimiter))
    ]:
        message = f"{file}: {len(title)} line(s) above the table were skipped: {title[0]!r:.60}."
        sheet.note("title", message, value=len(title))
    return sheet.kept(~_rows_to_skip(sheet, header.names))


def _text(file: Path) -> tuple[bytes, list[Notice]]:
    advice = "keep fewer rows, or save it as Parquet"
    content = unpacked(file, f"{file}: its text and cells", advice, COPIES)
    for start, kind in OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{file} is not a table in text but {kind}")
    try:
        text, is_windows_1252 = decoded(content, file)
    except InputError as error:
        raise InputError(f"{error}, {OWN_LOADER}") from None
    message = (
        f"{file} is not UTF-8 and was read as Windows-1252. If its names look wrong, save it as "
        "UTF-8."
    )
    return text.encode(), [Notice(code="encoding", message=message)] if is_windows_1252 else []


def _first_lines(content: bytes) -> list[str]:
    return [line.decode() for line in islice(io.BytesIO(content), SAMPLED_LINES)]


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
    except pa.ArrowInvalid as error:
        if not uneven:
            raise InputError(
                f"{file} cannot be read as a table: {error}. Mend it, {OWN_LOADER}"
            ) from None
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


def _rows_to_skip(sheet: Sheet, header: list[str] | None) -> np.ndarray:
    """Mark the empty rows, and the header where it comes again because files were joined."""
    blank, repeated = np.ones(len(sheet), dtype=bool), np.full(len(sheet), header is not None)
    for index, cells in enumerate(sheet.columns.values()):
        if blank.any():
            blank &= empty(cells)
        if header and header[index] and repeated.any():
            same = pc.equal(cells, header[index]).fill_null(False)
            repeated &= same.to_numpy(zero_copy_only=False)
    return blank | repeated
