"""Find columns that only number the rows. In a table sorted by class, they give the label away."""

import re

import numpy as np

from accum.contents import Notice

# What pandas and R call the index that they save.
INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uid|uuid|idx|index|key|row|no|nr|number)$)|[a-z](Id|ID)$")
SURELY_ID = re.compile(r"(?i:(^|[\W_])(id|uid|uuid)$)|[a-z](Id|ID)$")
DENSE = 1.1  # the range of a column that counts the rows, by their number
IN_RUNS = 0.5  # of the changes of class that a random order would have


def is_saved_index(name: str, values: np.ndarray) -> bool:
    return bool(INDEX_NAME.fullmatch(name) and (values == values.round()).all())


def numbers_the_rows(name: str, values: np.ndarray, labels: np.ndarray) -> bool:
    """A saved index numbers the rows, and so do whole numbers that never repeat and are named as
    ids. Under another name they must leave no gaps, and the classes must lie in runs along them."""
    if is_saved_index(name, values):
        return True
    if not _could_count(name, values):
        return False
    codes = np.unique(labels, return_inverse=True)[1][np.argsort(values, kind="stable")]
    by_chance = 1 - ((np.bincount(codes) / len(codes)) ** 2).sum()
    return bool(ID_NAME.search(name) or (np.diff(codes) != 0).mean() < IN_RUNS * by_chance)


def may_be_id(name: str, values: np.ndarray) -> bool:
    """This includes a repeated id and numbers that only rise, both of which a model may need."""
    if not _are_whole(given := values[~np.isnan(values)]):
        return False
    return bool(SURELY_ID.search(name) or (np.diff(given) > 0).all() or _could_count(name, values))


def _could_count(name: str, values: np.ndarray) -> bool:
    if not (_are_whole(values := values[~np.isnan(values)]) and _never_repeat(values)):
        return False
    return bool(ID_NAME.search(name) or np.ptp(values) < DENSE * len(values))


def note_index(name: str) -> Notice:
    message = f"The column {name} only numbers the rows and was left out."
    advice = "" if INDEX_NAME.fullmatch(name) else " data.keep: ids gives it to the model."
    return Notice(code="index_column", message=message + advice)


def _are_whole(values: np.ndarray) -> bool:
    return len(values) > 1 and bool((values == values.round()).all())


def _never_repeat(values: np.ndarray) -> bool:
    return all(len(np.unique(part)) == len(part) for part in (values[:100], values))
