"""A table's cells as its file holds them, and where each came from."""

import unicodedata
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from accum.contents import Notice
from accum.data.files import some
from accum.errors import InputError

LABEL_NAMES = ("label", "labels", "class", "target", "y")
BLANKS = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(BLANKS))


def folded(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _tidied(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text is trimmed, and null where nothing is left."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_string_view(cells.type) or pa.types.is_null(cells.type):
        cells = cells.cast(pa.string())
    if is_text(cells):
        cells = pc.utf8_trim(cells, BLANKS)
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    elif pa.types.is_floating(cells.type):
        cells = cells.cast(pa.float64())
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, pa.Array]
    origin: str
    rows: np.ndarray
    """Each row's number in its file, from 1 below the header."""
    is_test: np.ndarray
    delimiter: str = ","
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, columns: dict[str, pa.Array], origin: str) -> "Sheet":
        count = len(next(iter(columns.values()), ()))
        tidied = {name: _tidied(cells) for name, cells in columns.items()}
        return cls(tidied, origin, np.arange(1, count + 1), np.zeros(count, dtype=bool))

    def __len__(self) -> int:
        return len(self.rows)

    def kept(self, wanted: np.ndarray) -> "Sheet":
        if wanted.all():
            return self
        columns = {name: cells.filter(wanted) for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[wanted], is_test=self.is_test[wanted])

    def note(self, code: str, message: str, warning: bool = False, value: float = 0) -> None:
        self.notices.append(Notice(code=code, message=message, warning=warning, value=value))

    def find(self, key: str, name: str) -> str:
        """The column that a key of the config names, in any letter case."""
        if name in self.columns:
            return name
        found = [column for column in self.columns if folded(column) == folded(name)]
        if len(found) > 1:
            raise InputError(f"{key}: {name} could be any of {some(found)} in {self.origin}")
        if not found:
            near = get_close_matches(name, self.columns, 1)
            raise InputError(
                f"{key}: {self.origin} has no column {name}; its columns are {some(self.columns)}"
                + (f". Did you mean {near[0]}?" if near else "")
            )
        return found[0]

    def place(self, index: int) -> str:
        kind = "test row" if self.is_test[index] else "row"
        return f"{self.origin}, {kind} {self.rows[index]} below the header"

    def fault(self, name: str, wrong: np.ndarray, problem: str) -> InputError:
        """An error about the first of the cells that are ``wrong``."""
        index = int(wrong.argmax())
        value = self.columns[name][index].as_py()
        held = "is empty" if value is None else f"holds {value!r:.60}"
        return InputError(f"{self.place(index)}: the column {name} {held}, {problem}")


def empty(cells: pa.Array) -> np.ndarray:
    return cells.is_null().to_numpy(zero_copy_only=False)


def categories(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct values as sorted text, and each cell's index among them; −1 if it is empty."""
    coded = cells.cast(pa.large_string()).dictionary_encode()
    texts = [tidy(text) for text in coded.dictionary.to_pylist()]
    names = sorted(set(texts))
    position = {name: index for index, name in enumerate(names)}
    codes = np.array([*(position[text] for text in texts), -1])
    return names, codes[coded.indices.fill_null(-1).to_numpy()]
