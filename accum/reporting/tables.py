"""Columns and tables as plain records, and their CSV and LaTeX forms.

Users' text stays text in both.
"""

import json
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from typing import Any

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "±": r"$\pm$", "λ": r"$\lambda$", "ε": r"$\epsilon$", "–": "--",
}  # fmt: skip


@dataclass(frozen=True)
class Column:
    key: str
    """Its name in CSV, in LaTeX and in the terminal."""
    meaning: str = ""
    _: KW_ONLY
    heading: str = ""
    """Its name on a page. Default: the key, as a sentence would begin."""
    read: str | Callable[[Any], Any] = ""
    """A record's dotted attribute, or a function of the record. Default: the key."""
    scale: float = 1
    digits: int = 1
    """The decimals that it keeps in a table that rounds."""
    text: bool = False
    """Whether it holds words, which are set to the left."""
    brief: bool = False
    """Whether the short form of its table has it, as the terminal shows it."""

    def __str__(self) -> str:
        return self.key

    @property
    def title(self) -> str:
        """A config key stays as the user would type it."""
        plain = self.key if "." in self.key else self.key.replace("_", " ").capitalize()
        return self.heading or plain

    @property
    def explanation(self) -> str:
        named = f" Files and warnings call it {self.key}." if "_" in self.key else ""
        return self.meaning and self.meaning + named

    def value(self, record: Any) -> Any:
        """The record's value in this column, or None if it lacks the part that would hold it."""
        if callable(self.read):
            found = self.read(record)
        else:
            names = (self.read or self.key).split(".")
            found = reduce(lambda part, name: part and getattr(part, name), names, record)
        return found if found is None or self.scale == 1 else self.scale * found

    def rounded(self, record: Any) -> Any:
        value = self.value(record)
        return round(value, self.digits) + 0.0 if isinstance(value, float) else value


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[Column]
    rows: list[list[Any]]
    """In a table with a row for each figure, the first cell is that figure's ``Column``."""
    note: str = ""
    first: tuple[str, ...] = ()
    """The keys of the columns that a page moves to the left. Files keep the order as it is."""

    @property
    def keys(self) -> list[str]:
        return [column.key for column in self.columns]

    @property
    def reading_order(self) -> list[int]:
        leading = [self.keys.index(key) for key in self.first if key in self.keys]
        return list(dict.fromkeys([*leading, *range(len(self.columns))]))


def cells(columns: Iterable[Column], record: Any) -> list[Any]:
    return [column.value(record) for column in columns]


def display(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        tenths = abs(value) < 1e6 and (abs(value) >= 10 or value == round(value, 1))
        return f"{value:z.1f}" if tenths else f"{value:.3g}"
    return str(value)


def one_line(text: str, longest: int | None = None) -> str:
    """A name that is too long loses its middle, since chains and classes differ at either end."""
    text = " ".join(text.split())
    if longest is None or len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"


def plural(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def to_csv(table: Table) -> str:
    import pandas as pd

    rows = [[*map(_csv_cell, row)] for row in (table.keys, *table.rows)]
    return pd.DataFrame(rows, dtype=object).to_csv(header=False, index=False, lineterminator="\r\n")


def _csv_cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r\n]", value)
    return f"'{value}" if formula else value


def to_latex(table: Table) -> str:
    """A ``tabular`` for the booktabs package, with the note in rows below its last rule."""
    head, *body = (
        " & ".join(_latex_cell(value) for value in row) + r" \\"
        for row in (table.keys, *table.rows)
    )
    textual = [
        any(isinstance(row[i], str | Column) for row in table.rows)
        for i in range(len(table.columns))
    ]
    layout = "".join("l" if text else "r" for text in textual)
    rows = [r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    # TeX cannot break the note at the table's own width, so that is estimated from the letters.
    letters = [[len(display(value)) + 2 for value in row] for row in (table.keys, *table.rows)]
    for line in textwrap.wrap(table.note, sum(map(max, zip(*letters, strict=True)))):
        rows.append(rf"\multicolumn{{{len(layout)}}}{{l}}{{\footnotesize {_latex_cell(line)}}} \\")
    return "\n".join([rf"\begin{{tabular}}{{{layout}}}", *rows, r"\end{tabular}", ""])


def _latex_cell(value: Any) -> str:
    text = re.sub(r"[\s\x00-\x1f]+", " ", display(value))
    return "".join(_LATEX.get(character, character) for character in text)
