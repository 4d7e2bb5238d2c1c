"""Tables as plain records, and their CSV and LaTeX forms. Users' text stays text in both."""

import csv
import io
import json
import re
from dataclasses import dataclass
from typing import Any

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "±": r"$\pm$", "λ": r"$\lambda$", "ε": r"$\epsilon$", "–": "--",
}  # fmt: skip


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[str]
    rows: list[list[Any]]
    note: str = ""
    first: tuple[str, ...] = ()
    """The columns that a page moves to the left. Files keep the order of ``columns``."""
    rows_are_measures: bool = False
    """Whether the first column holds our own names, which a page explains as it does headings."""

    @property
    def reading_order(self) -> list[int]:
        leading = [self.columns.index(name) for name in self.first if name in self.columns]
        return list(dict.fromkeys([*leading, *range(len(self.columns))]))


def display(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        tenths = abs(value) < 1e6 and (abs(value) >= 10 or value == round(value, 1))
        return f"{value:z.1f}" if tenths else f"{value:.3g}"
    return str(value)


def tenth(value: float | None, scale: float = 1.0) -> float | None:
    return None if value is None else round(scale * value, 1) + 0.0


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def to_csv(table: Table) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerows([map(_csv_cell, row) for row in (table.columns, *table.rows)])
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r\n]", value)
    return f"'{value}" if formula else value


def to_latex(table: Table) -> str:
    """A ``tabular`` for the booktabs package."""
    head, *body = (
        " & ".join(_latex_cell(value) for value in row) + r" \\"
        for row in (table.columns, *table.rows)
    )
    textual = [
        any(isinstance(row[i], str) for row in table.rows) for i in range(len(table.columns))
    ]
    layout = "".join("l" if text else "r" for text in textual)
    lines = [
        rf"\begin{{tabular}}{{{layout}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_cell(value: Any) -> str:
    text = re.sub(r"[\s\x00-\x1f]+", " ", display(value))
    return "".join(_LATEX.get(character, character) for character in text)
