"""Read dates and times, and refuse those whose day and month could be swapped."""

from datetime import datetime
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from accum.data.tables.cells import Sheet, categories, is_text

_DATES = (
    "%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y", "%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y",
    "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y-%m-%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y",
    "%b %d, %Y", "%B %d, %Y", "",
)  # fmt: skip
_TIMES = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
FORMATS = [f"{date} {time}".strip() for date, time in product(_DATES, _TIMES) if date or time]
_DATE = r"^(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4}))([ T]\d.*)?$"
ADVICE = "write times as numbers, or as 2024-01-31 13:45:00"


def holds_dates(cells: pa.Array) -> bool:
    if not is_text(cells):
        return bool(pa.types.is_temporal(cells.type))
    return bool(pc.all(pc.match_substring_regex(cells.drop_null()[:1000], _DATE)).as_py())


def ranked_dates(sheet: Sheet, name: str) -> np.ndarray:
    """Each cell's rank in time, for a column of text."""
    texts, codes = categories(sheet.columns[name])
    formats = ["ISO8601", *(form for form in FORMATS if _fits(texts[0], form))]
    parsed = [pd.to_datetime(texts, format=form, utc=True, errors="coerce") for form in formats]
    ranks = [pd.factorize(times, sort=True)[0] for times in parsed if not times.hasnans]
    if not ranks:
        unread = min((times.isna() for times in parsed), key=np.sum)
        raise sheet.fault(name, unread[codes], f"which data.order cannot read; {ADVICE}")
    if (differ := ranks[0] != ranks[-1]).any():
        problem = "which could have the day or the month first, and that changes the order"
        raise sheet.fault(name, differ[codes], f"{problem}; {ADVICE}")
    return ranks[0][codes]


def _fits(text: str, form: str) -> bool:
    try:
        datetime.strptime(text, form)
    except ValueError:
        return False
    return True
