"""Read libsvm's text: on each line a label, then ``index:value`` for the values that are not 0."""

import io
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
# It also matches labels that are words or lists, so that such a file is refused and not misread.
LINE = re.compile(r"([a-z_][\w-]*|[-+\d.e]+(,\d+)*)(\s+qid:\d+)?(?P<pair>\s+\d+:[-+\w.]+)*", re.I)
MOST_FEATURES = 100_000


def is_libsvm(lines: list[str]) -> bool:
    found = [LINE.fullmatch(text) for line in lines if (text := line.partition("#")[0].strip())]
    return 2 * sum(bool(row and row["pair"]) for row in found) > len(found) and bool(found[0])


def read_libsvm(content: bytes, file: Path) -> Sheet:
    from sklearn.datasets import load_svmlight_file

    try:
        values, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{file} is in libsvm's format, but not every line is one number and then pairs of "
            f"index:value ({error}). Mend that line, {OWN_LOADER}"
        ) from None
    if (last := values.shape[1] - 1) > MOST_FEATURES:
        raise InputError(
            f"{file} is in libsvm's format, with {last:,} features, but at most "
            f"{MOST_FEATURES:,} are read; keep fewer, {OWN_LOADER}"
        )
    what = f"{file}: {len(labels):,} rows of {last:,} features"
    check_size(8 * len(labels) * last, what, "keep fewer rows or features")
    dense, first = values.T.toarray(), min(values.indices.min(), 1)
    features = {f"f{index}": pa.array(dense[index]) for index in range(first, last + 1)}
    sheet = Sheet.of({LABEL: pa.array(labels)} | features, str(file))
    sheet.note(
        "libsvm",
        f"{file} is in libsvm's format. Its columns are named {LABEL}, then f{first} "
        f"to f{last}, and a value that a row leaves out is 0.",
    )
    return replace(sheet, sparse=True, aliases={"1": LABEL})


def widened(sheet: Sheet, names: Iterable[str]) -> Sheet:
    """Add, as zeros, the features that only another file of the dataset mentions."""
    zeros = pa.array(np.zeros(len(sheet)))
    ordered = [LABEL, *sorted(set(names) - {LABEL}, key=lambda name: int(name[1:]))]
    return replace(sheet, columns={name: sheet.columns.get(name, zeros) for name in ordered})
