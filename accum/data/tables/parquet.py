"""Read a Parquet file, or a folder of them that is one table, into types that cells may have."""

import json
import os
import uuid
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset

from accum.config.victim import table_suffix
from accum.data.dataset import check_size
from accum.data.files import OWN_LOADER
from accum.data.tables.cells import Sheet, empty, is_text, tidy
from accum.errors import InputError

HIDDEN = (".", "_")
NOTES = (".md", ".txt", ".json", ".crc")
UUID_BYTES = 16


def is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1" or table_suffix(file) in (".parquet", ".pq")


def parts_of(folder: Path) -> list[Path]:
    """Return the Parquet files at any depth of a folder, or none if it holds other data too."""
    parts = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(HIDDEN)]
        for file in (Path(parent, name) for name in names if not name.startswith(HIDDEN)):
            if file.suffix.lower() in NOTES:
                continue
            if not file.is_file() or not is_parquet(file):
                return []
            parts.append(file)
    return sorted(parts, key=str)


def read_parquet(path: Path) -> Sheet:
    files = parts_of(path) if path.is_dir() else [path]
    try:
        table, keys = _table(files, path)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is truncated, or cannot be read as one Parquet table: {error}. Save it again, "
            f"{OWN_LOADER}"
        ) from None
    # pandas saves an index only for the frames whose rows it does not simply count.
    saved = [name for name in table.column_names if name.startswith("__index_level_")]
    table = table.drop_columns([name for name in saved if files[1:] and table[name].null_count])
    columns = list(map(_ordinary, table.schema, table.columns))
    sheet = Sheet.named([tidy(name) for name in table.column_names], columns, str(path))
    if path.is_dir():
        named = f" The folders' names give the column(s) {', '.join(keys)}." if keys else ""
        message = f"The {len(files):,} Parquet file(s) in {path} were read as one table.{named}"
        sheet.note("parquet_folder", message, value=len(files))
    tensors = [field for field in table.schema if isinstance(field.type, pa.FixedShapeTensorType)]
    shapes = {tidy(field.name): _shape(field.type) for field in tensors}
    return replace(sheet, shapes=shapes, orders=_orders(table))


def _table(files: list[Path], path: Path) -> tuple[pa.Table, list[str]]:
    """Return the table, and the columns that come from folder names such as ``year=2024``. By
    default, pyarrow would take only the first file's columns, and read ``month=01`` as a number."""
    parts = list(pyarrow.dataset.dataset(files).get_fragments())
    stored = pa.unify_schemas([p.physical_schema for p in parts], promote_options="permissive")
    rows = sum(part.metadata.num_rows for part in parts)
    size = sum(group.total_byte_size for part in parts for group in part.row_groups)
    what = f"{path}: {rows:,} rows of {len(stored):,} columns"
    check_size(max(size, 8 * rows * len(stored)), what, "keep fewer rows or columns")
    folders = [name for file in files for name in file.relative_to(path).parts[:-1] if "=" in name]
    names = dict.fromkeys(unquote(name.partition("=")[0]) for name in folders)
    keys = pa.schema((name, pa.string()) for name in names if name not in stored.names)
    whole = pyarrow.dataset.dataset(
        files,
        pa.schema([*stored, *keys], stored.metadata),
        partitioning=pyarrow.dataset.HivePartitioning(keys),
        partition_base_dir=str(path),
    )
    # Reading ahead starts more threads, for which a limit on memory may leave no room.
    return whole.to_table(use_threads=False, fragment_readahead=1, batch_readahead=1), keys.names


def _orders(table: pa.Table) -> dict[str, tuple[str, ...]]:
    """Return the order of each column's categories. Writers other than pandas list the values as
    they meet them, so their order counts only if they mark it as ``ordered``."""
    by_pandas = b"pandas" in (table.schema.metadata or {})
    return {
        tidy(field.name): tuple(map(tidy, cells.chunk(0).dictionary.to_pylist()))
        for field, cells in zip(table.schema, table.columns, strict=True)
        if pa.types.is_dictionary(field.type) and (by_pandas or field.type.ordered)
        if cells.num_chunks and is_text(cells.chunk(0).dictionary)
    }


def _ordinary(field: pa.Field, cells: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Replace an extension type by an ordinary one, since Arrow computes nothing on it. If no
    import has registered the type, its name comes in the field's metadata."""
    notes = field.metadata or {}
    name = notes.get(b"ARROW:extension:name", b"").decode(errors="replace")
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if isinstance(kind := cells.type, pa.BaseExtensionType):
        name, whole = kind.extension_name, cells.combine_chunks()
        cells = whole.storage
        if isinstance(kind, pa.FixedShapeTensorType) and kind.permutation and not cells.null_count:
            values = whole.to_numpy_ndarray().reshape(-1)
            return pa.FixedSizeListArray.from_arrays(pa.array(values), type=cells.type)
    if name == "pandas.period":
        about = json.loads(notes.get(b"ARROW:extension:metadata", b"{}"))
        return _starts(cells, getattr(kind, "freq", about.get("freq")))
    if name == "arrow.bool8":
        return cells.cast(pa.bool_())
    if pa.types.is_binary_view(cells.type):
        cells = cells.cast(pa.large_binary())
    return _ids(cells) if _holds_ids(cells) else cells


def _shape(kind: pa.FixedShapeTensorType) -> tuple[int, ...]:
    return tuple(kind.shape[axis] for axis in kind.permutation or range(len(kind.shape)))


def _starts(periods: pa.Array, frequency: str | None) -> pa.Array:
    try:
        index = pd.PeriodIndex.from_ordinals(np.asarray(periods.fill_null(0)), freq=frequency)
        return pa.array(index.to_timestamp().to_numpy(), mask=empty(periods))
    except (ValueError, TypeError):  # a frequency as another pandas spells it
        return periods.cast(pa.duration("s"))


def _holds_ids(cells: pa.Array) -> bool:
    """Bytes that are not ids are taken for encoded images."""
    if pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type):
        return bool(pc.all(pc.equal(pc.binary_length(cells), UUID_BYTES)).as_py())
    return bool(pa.types.is_fixed_size_binary(cells.type))


def _ids(cells: pa.Array) -> pa.Array:
    def spelled(value: bytes) -> str:
        if value.isascii() and value.decode().isprintable():
            return value.decode()
        return str(uuid.UUID(bytes=value)) if len(value) == UUID_BYTES else f"0x{value.hex()}"

    return pa.array([spelled(value) if value else None for value in cells.to_pylist()], pa.string())
