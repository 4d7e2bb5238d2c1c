"""Hold a table's cells as its file has them, and read their numbers and dates as people write them.
A cell that could mean two things is refused."""

import unicodedata
from collections.abc import Container
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from accum.contents import Notice
from accum.data.files import OWN_LOADER, some
from accum.errors import InputError

LABEL_NAMES = ("label", "labels", "class", "target", "y")
BLANKS = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
MISSING = (
    "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "unknown", "?", "-", "--", "–",
    "—", ".", "#n/a", "<na>", "\\n", "#div/0!",
)  # fmt: skip
_SPACES = "'’ \u00a0\u2009\u202f"
_GROUPS = {"point": f"[,{_SPACES}]", "comma": f"[.{_SPACES}]"}
_MARKS = {"point": r"\.", "comma": ","}
_CURRENCY = rf"[$€£¥₹][{_SPACES}]*|[{_SPACES}]*[$€£¥₹]"
# Could be a whole number with a point between its thousands.
_GROUPED = r"^[+-]?(\d+|[1-9]\d{0,2}\.\d{3})$"
NEARLY_ALL = 0.9
_DATES = (
    "%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y", "%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y",
    "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y-%m-%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y",
    "%b %d, %Y", "%B %d, %Y", "",
)  # fmt: skip
_TIMES = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
FORMATS = [f"{date} {time}".strip() for date, time in product(_DATES, _TIMES) if date or time]
_DATE = r"^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4}))([ T]\d.*)?$"
ON_TIMES = "write times as numbers, or as 2024-01-31 13:45:00"
NO_TEXT = (
    "accum has no text input. Turn the text into token ids or embeddings and save them with "
    f"numpy.savez(file, x=…, y=…), {OWN_LOADER}"
)


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(BLANKS))


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())


def spelling(name: str) -> str:
    """Remove what varies as people type a name: case, letter width, spaces and a full stop."""
    return folded(name).replace(" ", "").rstrip(".。")


def commonest_spellings(
    names: list[str], counts: list[int], where: str
) -> tuple[list[str], list[Notice]]:
    """Return each name in its commonest spelling, and a notice if that changes any."""
    usual: dict[str, str] = {}
    for _, name in sorted(zip(counts, names, strict=True), key=lambda pair: -pair[0]):
        usual.setdefault(spelling(name), name)
    found = [usual[spelling(name)] for name in names]
    changed = [f"{old!r} as {new!r}" for old, new in zip(names, found, strict=True) if old != new]
    message = f"In {where}, accum read {some(changed)}. data.keep: spellings keeps them apart."
    return found, [Notice(code="spellings", message=message, value=len(changed))] * bool(changed)


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _tidied(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Trim text, and make empty text and NaN null."""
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
    headless: bool = False
    """Whether its file has no header, so that the columns are numbered."""
    sparse: bool = False
    """Whether a column that it lacks is all zeros."""
    aliases: dict[str, str] = field(default_factory=dict)
    """The numbers by which a config may also name columns."""
    repeats: dict[str, str] = field(default_factory=dict)
    """The file's name for each column that was renamed, since an earlier one has that name."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of the tensors in each column that holds them as flat lists."""
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The categories of the columns that were saved with an order of them."""

    @classmethod
    def of(cls, columns: dict[str, pa.Array], origin: str) -> "Sheet":
        count = len(next(iter(columns.values()), ()))
        tidied = {name: _tidied(cells) for name, cells in columns.items()}
        return cls(tidied, origin, np.arange(1, count + 1), np.zeros(count, dtype=bool))

    @classmethod
    def named(cls, names: list[str], columns: list[pa.Array], origin: str) -> "Sheet":
        """A name that comes again gets a number, as in pandas: ``a``, ``a.1``."""
        given, found, repeats = set(names), dict[str, pa.Array](), {}
        for name, cells in zip(names, columns, strict=True):
            own, number = name, 0
            while own in found or (number and own in given):
                own = f"{name}.{(number := number + 1)}"
            found[own] = cells
            if number:
                repeats[own] = name
        return replace(cls.of(found, origin), repeats=repeats)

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
        """Return the column that a key of the config names, in any letter case."""
        name = self.aliases.get(name, name)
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
        """Return an error about the first of the cells that are ``wrong``."""
        index = int(wrong.argmax())
        value = self.columns[name][index].as_py()
        held = "is empty" if value is None else f"holds {value!r:.60}"
        return InputError(f"{self.place(index)}: the column {name} {held}, {problem}")


def empty(cells: pa.Array) -> np.ndarray:
    return cells.is_null().to_numpy(zero_copy_only=False)


def categories(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return the distinct values as sorted text, and each cell's index in them, or −1 if empty."""
    coded = cells.cast(pa.large_string()).dictionary_encode()
    texts = [tidy(text) for text in coded.dictionary.to_pylist()]
    names = sorted(set(texts))
    position = {name: index for index, name in enumerate(names)}
    codes = np.array([*(position[text] for text in texts), -1])
    return names, codes[coded.indices.fill_null(-1).to_numpy()]


def spelled_alike(sheet: Sheet, name: str, keep: Container[str]) -> tuple[list[str], np.ndarray]:
    """Return what ``categories`` does, with one category for all spellings of a name."""
    names, codes = categories(sheet.columns[name])
    if "spellings" in keep or not is_text(sheet.columns[name]):
        return names, codes
    counts = np.bincount(codes[codes >= 0], minlength=len(names)).tolist()
    usual, notices = commonest_spellings(names, counts, f"the column {name}")
    sheet.notices.extend(notices)
    distinct, places = np.unique(usual, return_inverse=True)
    return distinct.tolist(), np.append(places, -1)[codes]


class Readings(NamedTuple):
    """A column's numbers under each decimal mark that fits all of it. Missing ones are NaN."""

    point: np.ndarray | None
    comma: np.ndarray | None


def missing(cells: pa.Array) -> np.ndarray:
    if not is_text(cells):
        return empty(cells)
    marks = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING, cells.type))
    return empty(cells) | marks.to_numpy(zero_copy_only=False)


def numeric_columns(sheet: Sheet, names: list[str], decimal: str | None) -> dict[str, np.ndarray]:
    """Return the columns that hold numbers. Where a column does not show its decimal mark, as one
    of ``1,234`` does not, the other columns decide."""
    found = {name: _readings(sheet, name, decimal) for name in names}
    shown = {
        "comma" if p is None else "point" for p, c in found.values() if (p is None) != (c is None)
    }
    numbers = {}
    for name, (point, comma) in found.items():
        if point is not None and comma is not None and point is not comma:
            differ = (point != comma) & ~np.isnan(point)
            # Programs write 1.234 unless they also part cells by semicolons.
            plain = sheet.delimiter != ";" and _cast(sheet.columns[name]) is not None
            if differ.any() and len(shown) != 1 and not (plain and not shown):
                problem = "which could have a decimal mark or a thousands separator"
                raise sheet.fault(name, differ, f"{problem}; set data.decimal: point or comma")
            point = None if shown == {"comma"} else point
        if (values := comma if point is None else point) is not None:
            numbers[name] = values
    return numbers


def _readings(sheet: Sheet, name: str, decimal: str | None) -> Readings:
    cells = sheet.columns[name]
    if not is_text(cells):
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        values = _cast(cells) if any(kind(cells.type) for kind in kinds) else None
        return Readings(values, values)
    if (values := _cast(cells)) is not None:
        if not pc.any(pc.match_substring(cells, ".")).as_py():
            return Readings(values, values)
        grouped = pc.all(pc.match_substring_regex(cells[:1000], _GROUPED)).as_py()
        if decimal == "point" or (decimal is None and grouped is False):
            return Readings(values, None)
    given = ~missing(cells)
    spelled = {mark: _parsed_numbers(cells, mark) for mark in ([decimal] if decimal else _MARKS)}
    unread = {mark: given & np.isnan(values) for mark, values in spelled.items()}
    if fitting := {mark: spelled[mark] for mark in spelled if not unread[mark].any()}:
        return Readings(fitting.get("point"), fitting.get("comma"))
    _check_text(sheet, name, given, unread, decimal)
    return Readings(None, None)


def _check_text(
    sheet: Sheet, name: str, given: np.ndarray, unread: dict[str, np.ndarray], decimal: str | None
) -> None:
    """One typo must not turn a column of numbers into thousands of categories."""
    wrong = min(unread.values(), key=np.sum)
    either = [~np.isnan(_parsed_numbers(sheet.columns[name], mark)) for mark in _MARKS]
    share = (either[0] | either[1]).sum() / given.sum()
    advice = "Mend it, or list the column in data.categorical or data.ignore"
    if share == 1:
        other = f"data.decimal: {decimal}" if decimal else "the column's other numbers"
        raise sheet.fault(name, wrong, f"whose decimal mark does not agree with {other}. {advice}")
    words = given & ~either[0] & ~either[1]
    if share >= NEARLY_ALL:
        raise sheet.fault(name, words, f"but {share:.1%} of its cells are numbers. {advice}")
    if share >= 0.5:
        word = sheet.columns[name][int(words.argmax())].as_py()
        sheet.note(
            "mixed_column",
            f"The column {name} is {share:.0%} numbers, but it also holds text such as "
            f"{word!r:.40}, so it was read as text. Mend it, or list it in data.categorical.",
            warning=True,
            value=share,
        )


def _cast(cells: pa.Array) -> np.ndarray | None:
    try:
        cells[:1000].cast(pa.float64(), safe=False)  # Failing on a long column is slow.
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _parsed_numbers(cells: pa.Array, mark: str) -> np.ndarray:
    """Read the cells as numbers with this decimal mark. A cell that is not one becomes NaN."""
    coded = cells.dictionary_encode()
    text = pc.replace_substring_regex(coded.dictionary, "[−–]", "-")
    text = pc.replace_substring_regex(text, r"∞|1\.#INF0*", "inf")
    text = pc.replace_substring_regex(text, _CURRENCY, "")
    text = pc.replace_substring_regex(text, r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2")
    percent = pc.ends_with(text, "%").to_numpy(zero_copy_only=False)
    text = pc.replace_substring_regex(text, f"[{_SPACES}]*%$", "")
    group, point = _GROUPS[mark], _MARKS[mark]
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    number = rf"(?i)^[+-]?(({whole}({point}\d*)?|{point}\d+)(e[+-]?\d+)?|inf|infinity)$"
    text = pc.if_else(pc.match_substring_regex(text, number), text, None)
    text = pc.replace_substring(pc.replace_substring_regex(text, group, ""), ",", ".")
    values = text.cast(pa.float64()).to_numpy(zero_copy_only=False) / np.where(percent, 100, 1)
    return np.append(values, np.nan)[coded.indices.fill_null(-1).to_numpy()]


def holds_dates(cells: pa.Array) -> bool:
    if not is_text(cells):
        return bool(pa.types.is_temporal(cells.type))
    return bool(pc.all(pc.match_substring_regex(cells.drop_null()[:1000], _DATE)).as_py())


def ranked_dates(sheet: Sheet, name: str) -> np.ndarray:
    """Return each cell's rank in time, for a column of text."""
    texts, codes = categories(sheet.columns[name])
    fitting = [f for f in FORMATS if pd.notna(pd.to_datetime(texts[0], format=f, errors="coerce"))]
    formats = ["ISO8601", *fitting]
    parsed = [pd.to_datetime(texts, format=form, utc=True, errors="coerce") for form in formats]
    ranks = [pd.factorize(times, sort=True)[0] for times in parsed if not times.hasnans]
    if not ranks:
        unread = min((times.isna() for times in parsed), key=np.sum)
        raise sheet.fault(name, unread[codes], f"which data.order cannot read; {ON_TIMES}")
    if (differ := ranks[0] != ranks[-1]).any():
        problem = "which could have the day or the month first, and that changes the order"
        raise sheet.fault(name, differ[codes], f"{problem}; {ON_TIMES}")
    return ranks[0][codes]
