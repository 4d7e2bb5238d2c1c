"""Read libsvm's text: on each line a label, then ``index:value`` for the values that are not 0."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from accum.data.dataset import check_size
from accum.data.files import OWN_LOADER
from accum.data.tables.cells import Sheet
from accum.errors import InputError

LABEL = "label"
_NUMBER = r"[+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?+|nan|inf(?:inity)?+)"
LINE = re.compile(
    rf"(?P<label>{_NUMBER}(?:,\d++)*+|[a-z_][\w-]*+)(?:\s++qid:\d++)?+"
    rf"(?P<pairs>(?:\s++\d++:{_NUMBER})*+)",
    re.I | re.A,
)
MOST_FEATURES = 100_000


def _bare(line: str) -> str:
    return line.partition("#")[0].strip()


def is_libsvm(lines: list[str]) -> bool:
    found = [LINE.fullmatch(text) for text in map(_bare, lines) if text]
    return 2 * sum(bool(row and row["pairs"]) for row in found) > len(found) and bool(found[0])


def read_libsvm(content: bytes, file: Path) -> Sheet:
    labels, pairs = [], []
    for number, line in enumerate(content.decode().split("\n"), 1):
        if not (text := _bare(line)):
            continue
        if not (row := LINE.fullmatch(text)) or "," in row["label"]:
            raise InputError(
                f"{file}, line {number}: the file is in libsvm's format, but {text!r:.60} is not "
                f"one label and pairs of index:value. Mend that line, {OWN_LOADER}"
            )
        labels.append(row["label"])
        pairs.append(row["pairs"])
    indices, values = np.fromstring("".join(pairs).replace(":", " "), sep=" ").reshape(-1, 2).T
    if (last := indices.max()) > MOST_FEATURES:
        raise InputError(
            f"{file} is in libsvm's format, with {last:,.0f} features, but at most "
            f"{MOST_FEATURES:,} are read; keep fewer, {OWN_LOADER}"
        )
    what = f"{file}: {len(labels):,} rows of {last:,.0f} features"
    check_size(8 * len(labels) * int(last), what, "keep fewer rows or features")
    dense = np.zeros((int(last) + 1, len(labels)))
    rows = np.repeat(np.arange(len(labels)), [text.count(":") for text in pairs])
    dense[indices.astype(int), rows] = values
    first = min(int(indices.min()), 1)
    features = {f"f{index}": pa.array(dense[index]) for index in range(first, len(dense))}
    sheet = Sheet.of({LABEL: pa.array(labels)} | features, str(file))
    sheet.note(
        "libsvm",
        f"{file} is in libsvm's format. Its columns are named {LABEL}, then f{first} "
        f"to f{len(dense) - 1}, and a value that a row leaves out is 0.",
    )
    return replace(sheet, sparse=True, aliases={"1": LABEL})


def widened(sheet: Sheet, names: Iterable[str]) -> Sheet:
    """With the features that only another file of the dataset mentions."""
    zeros = pa.array(np.zeros(len(sheet)))
    ordered = [LABEL, *sorted(set(names) - {LABEL}, key=lambda name: int(name[1:]))]
    return replace(sheet, columns={name: sheet.columns.get(name, zeros) for name in ordered})
