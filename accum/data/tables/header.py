"""Find a text table's delimiter and its header, if it has one, in its first lines."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from accum.data.tables.cells import LABEL_NAMES, folded, tidy
from accum.errors import InputError

# A tie goes to the earlier one, since commas also stand in numbers and in text.
DELIMITERS = "\t;|,"
NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.I)


class Row(NamedTuple):
    cells: list[str]
    start: int
    end: int
    """The row takes the lines from ``start`` up to ``end``."""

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


def delimiter_of(lines: list[str]) -> str | None:
    """Return the delimiter that gives the most lines the same number of cells. ``csv.Sniffer``
    takes decimal commas for the delimiter, and fails on a short table under a title."""

    def agreeing(delimiter: str) -> int:
        width, count = _usual_width(_rows(lines, delimiter))
        return count if width > 1 else 0

    best = max(DELIMITERS, key=agreeing)
    return best if 4 * agreeing(best) > sum(bool(line.strip()) for line in lines) else None


def header_of(lines: list[str], delimiter: str, label: str | None, origin: str) -> Header:
    rows = _rows(lines, delimiter)
    width, fullest = _usual_width(rows)[0], max(len(row.filled) for row in rows)
    # A title has few cells, even where a spreadsheet has padded it to the table's width.
    full = [row for row in rows if len(row.filled) > min(fullest, width) / 2]
    wanted = {folded(label)} if label else set(LABEL_NAMES)
    named = [
        row
        for row in full
        if any(not NUMBER.fullmatch(cell) and folded(cell) in wanted for cell in row.cells)
    ]
    fitting = [row for row in full if len(row.cells) >= width and not any(row.cells[width:])]
    headed = bool(named and fitting) and named[0].start < fitting[0].start
    if fitting and not headed and _is_like_the_rest(fitting, wanted):
        return Header(None, width, fitting[0].start, fitting[0].start)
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


def _is_like_the_rest(rows: list[Row], labels: set[str]) -> bool:
    """Whether the first row's words come again in their own columns, as categories do and names
    do not. The column of labels decides, if its name or its number is known."""
    first = rows[0]
    others = [row.cells for row in rows if row.filled != first.filled]  # Joined files repeat names.
    again = {
        index: any(cells[index] == cell for cells in others)
        for index, cell in enumerate(first.cells)
        if cell and not NUMBER.fullmatch(cell)
    }
    if any(folded(first.cells[index]) in labels and not again[index] for index in again):
        return False
    numbered = any(again[index] for index in again if str(index + 1) in labels)
    return numbered or 2 * sum(again.values()) > len(again)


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
    """Return the commonest number of cells, and how many lines the rows with it take."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return width, sum(row.end - row.start for row in rows if len(row.cells) == width)
