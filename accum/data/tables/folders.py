"""Find the tables in a folder, and the split that each belongs to."""

import re
from pathlib import Path

from accum.config.victim import table_suffix
from accum.data.files import OWN_LOADER, TEST_WORDS, TRAIN_WORDS, marked, some, subfolders, visible
from accum.data.tables.parquet import is_parquet, parts_of
from accum.data.tables.uci import ending_of
from accum.errors import InputError

Splits = tuple[list[Path], list[list[Path]]]
"""The training tables, and those of each other split. A table may be a folder of Parquet files."""

# Beside other tables or many other files, these are more often notes or lists of files.
AMBIGUOUS = (".txt", ".libsvm", ".svm", ".svmlight")
PAIRED = (".train", ".tra", ".trn")
NOTE = re.compile(r"read_?me|licen[cs]e|copying|citation|notes?\b|requirements|index\b", re.I)
MOST_OTHER_FILES = 20
COUNTER = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+")


def tables_in(folder: Path) -> Splits | None:
    inner = subfolders(folder)
    if folder / "_delta_log" in inner:
        raise InputError(
            f"{folder} is a Delta table, whose files also hold deleted rows; save it as one "
            f"Parquet file, {OWN_LOADER}"
        )
    if any("=" in each.name for each in inner) and parts_of(folder):
        return [folder], []
    entries = visible(folder)
    tables = [entry for entry in entries if table_suffix(entry) not in (*AMBIGUOUS, *PAIRED, None)]
    if len(inner) == 1 and set(tables) <= set(inner):
        return tables_in(inner[0])
    if inner:
        return _parquet_folders(folder, inner) if set(tables) <= set(inner) else None
    if not tables:
        return _ambiguous_files(folder, entries)
    if splits := _by_name(tables):
        return splits
    parts = all(file.name.startswith("part") for file in tables)
    if parts or (are_shards(tables) and all(map(is_parquet, tables))):
        return tables, []
    raise _several(folder, tables)


def are_shards(files: list[Path]) -> bool:
    """The names of shards differ only in numbers or in random ids."""
    return len({COUNTER.sub("", file.name) for file in files}) == 1


def _by_name(tables: list[Path]) -> Splits | None:
    train = marked(tables, TRAIN_WORDS)
    if not train:
        train = sorted(set(tables) - set(marked(tables, TEST_WORDS))) if tables[1:] else tables
        if len(train) != 1:
            return None
    tests = [marked(set(tables) - set(train), (word,)) for word in TEST_WORDS]
    return train, [files for files in tests if files]


def _parquet_folders(folder: Path, inner: list[Path]) -> Splits | None:
    if not (parts := parts_of(folder)):
        return None
    inner = sorted({folder / part.relative_to(folder).parts[0] for part in parts})
    if marked(inner, TRAIN_WORDS):
        return _by_name(inner)
    if are_shards(parts) and not marked(inner, TEST_WORDS):
        return [folder], []
    raise _several(folder, inner)


def _ambiguous_files(folder: Path, entries: list[Path]) -> Splits | None:
    paired = [file for file in entries if ending_of(file)]
    tables = [
        file
        for file in entries
        if Path(file.name.lower().removesuffix(".gz")).suffix in AMBIGUOUS
        and not NOTE.match(file.name)
    ]
    if not (tables := paired or tables) or len(entries) - len(tables) > MOST_OTHER_FILES:
        return None
    # monks-1.train and monks-2.train are two datasets.
    if not paired[1:] and (splits := _by_name(tables)):
        return splits
    raise _several(folder, tables)


def _several(folder: Path, tables: list[Path]) -> InputError:
    return InputError(
        f"{folder} holds several tables ({some(tables)}); set data.path to one, {OWN_LOADER}"
    )
