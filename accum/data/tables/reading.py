"""Decide what a table's columns hold: the label, the client, the time, and the model's inputs.

The inputs are numbers and categories, or images. Those come as a column of encoded files, or as a
column for each pixel.
"""

import re
from collections.abc import Container, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Column, Examples, Source, check_size
from accum.data.files import OWN_LOADER, some
from accum.data.images.arrays import square, unflattened
from accum.data.images.decoding import Encoded, decode
from accum.data.tables.cells import (
    NO_TEXT,
    Sheet,
    empty,
    holds_dates,
    is_text,
    missing,
    numeric_columns,
    ranked_dates,
    spelled_alike,
)
from accum.data.tables.encoding import MOST_CATEGORIES
from accum.data.tables.ids import is_saved_index, may_be_id, note_index, numbers_the_rows
from accum.data.tables.labels import label_column, labels_of, single, with_labels
from accum.errors import InputError

FEW_CATEGORIES = 20
PIXEL_NAME = re.compile(r"(pixel|pix|px)[ _.-]?\d+|\d+x\d+", re.I)
FEWEST_PIXELS = 8 * 8
FEWEST_WORDS = 3  # of a sentence


def from_sheet(sheet: Sheet, config: DataConfig) -> Source:
    """Each cell becomes one number: its value, its category's index, or NaN if it is missing."""
    sheet, rows = labelled(sheet, config)
    chosen = {sheet.find("data.categorical", name) for name in config.categorical}
    sheet = replace(sheet, columns=_usable(sheet, chosen))
    what = f"{sheet.origin}: {len(sheet):,} rows of {len(sheet.columns):,} columns"
    check_size(8 * len(sheet) * len(sheet.columns), what, "keep fewer rows or columns")
    names = [name for name in sheet.columns if name not in chosen]
    numbers = _finite(sheet, numeric_columns(sheet, names, config.decimal))
    found = [
        _numbers(sheet, name, numbers[name], rows.labels, config.keep)
        if name in numbers
        else _categories(sheet, name, name in chosen, config.keep)
        for name in sheet.columns
    ]
    kept = [each for each in found if each]
    _check_not_text(sheet, {column.name for column, _ in kept}, numbers)
    if not kept:
        reasons = " ".join(notice.message for notice in sheet.notices)
        raise InputError(f"{sheet.origin} has no column that the model could read. {reasons}")
    if config.shape and config.shape != (len(kept),):
        raise InputError(f"data.shape is {config.shape[0]}, but the rows have {len(kept)} columns")
    columns, values = zip(*kept, strict=True)
    source = Source.of(
        train_and_test(sheet, replace(rows, inputs=np.stack(values, 1))), sheet.notices
    )
    return replace(source, columns=columns)


def _finite(sheet: Sheet, numbers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Count infinite values as missing, since they come from a division by zero."""
    counts = {name: n for name, values in numbers.items() if (n := int(np.isinf(values).sum()))}
    if counts:
        where = some(f"{name} ({count:,})" for name, count in counts.items())
        message = f"Infinite values in {where} count as missing."
        sheet.note("infinite_values", message, value=sum(counts.values()))
    return numbers | {n: np.where(np.isinf(numbers[n]), np.nan, numbers[n]) for n in counts}


def _check_not_text(sheet: Sheet, kept: set[str], numbers: dict[str, np.ndarray]) -> None:
    """Without its text, a table of sentences would leave the model nothing, or only their ids."""
    texts = [name for name in sheet.columns if name not in kept and name not in numbers]
    if kept:
        texts = [name for name in texts if _holds_sentences(sheet.columns[name])]
    if texts and all(name in numbers and may_be_id(name, numbers[name]) for name in kept):
        name = max(texts, key=lambda name: len(_first(sheet.columns[name])))
        raise InputError(
            f"{sheet.origin} has no column that the model could read: {name} holds free text or "
            f"ids, such as {_first(sheet.columns[name])!r:.40}, and {NO_TEXT}"
        )


def _first(cells: pa.Array) -> str:
    return str(cells.drop_null()[0].as_py())


def _holds_sentences(cells: pa.Array) -> bool:
    if not is_text(cells):
        return False
    words = [len(text.split()) for text in cells.drop_null()[:1000].to_pylist()]
    return bool(words and np.median(words) >= FEWEST_WORDS)


def _usable(sheet: Sheet, chosen: set[str]) -> dict[str, pa.Array]:
    usable: dict[str, pa.Array] = {}
    for name, cells in sheet.columns.items():
        if missing(cells[:100]).all() and missing(cells).all():
            if not name.startswith("Unnamed: "):
                sheet.note("empty_column", f"The column {name} is empty and was left out.")
        elif name not in chosen and holds_dates(cells):
            message = f"The column {name} holds dates or times and was left out."
            sheet.note("time_column", f"{message} data.order streams the rows in its order.")
        elif pa.types.is_struct(cells.type):
            fields = zip(cells.type, cells.flatten(), strict=True)
            parts = Sheet.of({f"{name}.{field.name}": part for field, part in fields}, "").columns
            usable |= _usable(replace(sheet, columns=parts), chosen)
        elif pa.types.is_nested(cells.type):
            usable |= _spread(sheet, name)
        else:
            usable[name] = cells
    return usable


def _spread(sheet: Sheet, name: str) -> dict[str, pa.Array]:
    """Turn a column of lists, such as embeddings, into one column for each position."""
    cells = sheet.columns[name]
    if not hasattr(cells.type, "value_type") or not _can_spread(cells.type.value_type):
        raise InputError(
            f"{sheet.origin}: the column {name} holds {cells.type}; list it in data.ignore, "
            f"{OWN_LOADER}"
        )
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    if (uneven := lengths != lengths.max()).any():
        problem = f"but other rows hold {lengths.max()} values; pad them, {OWN_LOADER}"
        raise sheet.fault(name, uneven, problem)
    parts = {f"{name}[{index}]": pc.list_element(cells, index) for index in range(lengths.max())}
    if not pa.types.is_nested(cells.type.value_type):
        return parts
    inner = replace(sheet, columns=parts)
    return {key: cells for part in parts for key, cells in _spread(inner, part).items()}


def _can_spread(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return False
    if pa.types.is_nested(kind):
        return hasattr(kind, "value_type") and _can_spread(kind.value_type)
    return not (_holds_files(kind) or pa.types.is_fixed_size_binary(kind))


def _numbers(
    sheet: Sheet, name: str, values: np.ndarray, labels: np.ndarray, keep: Container[str]
) -> tuple[Column, np.ndarray] | None:
    trained = values[~sheet.is_test]
    is_id = "ids" not in keep and numbers_the_rows(name, trained, labels[: len(trained)])
    if is_id or is_saved_index(name, values):
        sheet.notices.append(note_index(name))
        return None
    if may_be_id(name, trained):
        sheet.note(
            "id_column",
            f"The column {name} looks like an id. The model gets it as a number, and may learn "
            "the file's order from it. List it in data.ignore.",
            warning=True,
        )
    return Column(name), values


def _categories(
    sheet: Sheet, name: str, chosen: bool, keep: Container[str]
) -> tuple[Column, np.ndarray] | None:
    cells = sheet.columns[name]
    given = int((~empty(cells)).sum())
    distinct = pc.count_distinct(cells).as_py()
    if not chosen and distinct > max(FEW_CATEGORIES, given / 2):
        advice = "If it holds numbers, write them without units"
        sheet.note(
            "id_column",
            f"The column {name} looks like an id or free text, with {distinct:,} different values "
            f"in {given:,} cells, such as {cells.drop_null()[0].as_py()!r:.40}, and was left out. "
            f"{NO_TEXT if _holds_sentences(cells) else advice}.",
            warning=True,
            value=distinct,
        )
        return None
    names, codes = spelled_alike(sheet, name, keep)
    if is_text(cells):
        if len(names) > FEW_CATEGORIES and not chosen and all(n[0].isdigit() for n in names):
            message = f"The column {name} was read as categories, such as {names[0]!r:.40}."
            advice = "Write numbers without units, or list it in data.categorical."
            sheet.note("mixed_column", f"{message} {advice}", warning=True)
        elif len(names) > MOST_CATEGORIES and not chosen and _holds_sentences(cells):
            message = f"The column {name} was read as categories, such as {names[0]!r:.40}."
            sheet.note("text_column", f"{message} If it is free text: {NO_TEXT}.", warning=True)
    return Column(name, tuple(names)), np.where(codes < 0, np.nan, codes)


def pictures_of(sheet: Sheet, config: DataConfig) -> Source | None:
    """Read the table as images, or return None if it is an ordinary table."""
    ignored = {sheet.find("data.ignore", name) for name in config.ignore}
    names = [name for name in sheet.columns if name not in ignored]
    if files := [name for name in names if _holds_files(sheet.columns[name].type)]:
        if len(files) > 1:
            raise InputError(
                f"{sheet.origin} has images in {some(files)}; list all but one in data.ignore"
            )
        return _decoded(sheet, files[0], config)
    pixels = [name for name in names if PIXEL_NAME.fullmatch(name)]
    shape = config.shape or (square(len(pixels)) if len(pixels) >= FEWEST_PIXELS else None)
    tensors = [name for name in names if name in sheet.shapes]
    if not pixels and len(tensors) == 1 and (shape or _holds_pixels(sheet, tensors[0])):
        pixels, shape = tensors, shape or sheet.shapes[tensors[0]]
    return _unflattened(sheet, pixels, shape, config) if shape and len(shape) > 1 else None


def _holds_pixels(sheet: Sheet, name: str) -> bool:
    """Images are tensors of bytes, with two long sides and perhaps an axis of channels."""
    *channels, short, _ = sorted((1, *sheet.shapes[name]))
    shaped = channels in ([1], [1, 1], [1, 3]) and short >= 8
    return shaped and bool(pa.types.is_uint8(sheet.columns[name].type.value_type))


def _holds_files(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return bool(kind.get_field_index("bytes") >= 0)
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _decoded(sheet: Sheet, name: str, config: DataConfig) -> Source:
    sheet, rows = labelled(sheet, config)
    cells = sheet.columns[name]
    if pa.types.is_struct(cells.type):
        cells = cells.flatten()[cells.type.get_field_index("bytes")]
    if (absent := empty(cells)).any():
        raise sheet.fault(name, absent, f"not an image's bytes; embed the files, {OWN_LOADER}")
    files = [Encoded(sheet.place(i), content) for i, content in enumerate(cells.to_pylist())]
    pixels, notices = decode(files, config.resize, sheet.origin)
    _note_unused(sheet, [name])
    return Source.of(train_and_test(sheet, replace(rows, inputs=pixels)), sheet.notices + notices)


def _unflattened(
    sheet: Sheet, pixels: list[str], shape: tuple[int, ...], config: DataConfig
) -> Source:
    sheet, rows = labelled(sheet, config)
    if not (names := [name for name in pixels or sheet.columns if name in sheet.columns]):
        raise InputError(f"{sheet.origin} has no columns of pixels for data.shape")
    _note_unused(sheet, names)
    columns: dict[str, pa.Array] = {}
    for name in names:
        cells = sheet.columns[name]
        columns |= _spread(sheet, name) if pa.types.is_nested(cells.type) else {name: cells}
    sheet, names = replace(sheet, columns=columns), list(columns)
    what = f"{sheet.origin}: {len(sheet):,} rows of {len(names):,} pixels"
    check_size(8 * len(sheet) * len(names), what, "keep fewer rows, or save them as an .npz")
    numbers = numeric_columns(sheet, names, config.decimal)
    values = np.empty((len(names), len(sheet)), dtype=np.float32)
    for index, name in enumerate(names):
        values[index] = numbers.pop(name, np.nan)
        if (absent := ~np.isfinite(values[index])).any():
            raise sheet.fault(name, absent, "but every pixel must be a number")
    sets = train_and_test(sheet, replace(rows, inputs=values.T))
    return unflattened(sets, shape, sheet.origin).noting(*sheet.notices)


def _note_unused(sheet: Sheet, used: list[str]) -> None:
    if unused := sorted(set(sheet.columns) - set(used)):
        sheet.note("unused_columns", f"The model gets only the images, and not {some(unused)}.")


def labelled(sheet: Sheet, config: DataConfig) -> tuple[Sheet, Examples]:
    """Return the input columns of the rows that have a label, and those rows without inputs."""
    label = label_column(sheet, config)
    client = config.client and sheet.find("data.client", config.client)
    order = config.order and sheet.find("data.order", config.order)
    group = config.group and sheet.find("data.group", config.group)
    if label in (client, order, group):
        raise InputError(f"the column {label} holds the labels, so it is no client, time or group")
    if not config.label:
        sheet.note("label_column", f"The labels come from the column {label}; data.label sets it.")
    sheet = with_labels(sheet, label, config.keep)
    rows = Examples(
        np.empty((len(sheet), 0)),
        labels_of(sheet, label),
        clients_of(sheet, client, config.keep) if client else None,
        times_of(sheet, order, config.decimal) if order else None,
        clients_required=bool(client),
        groups=groups_of(sheet, group, config.keep) if group else None,
    )
    taken = {label, client, order, *(sheet.find("data.ignore", name) for name in config.ignore)}
    others = {name: cells for name, cells in sheet.columns.items() if name not in taken}
    return replace(sheet, columns=others), rows


def train_and_test(sheet: Sheet, rows: Examples) -> list[Examples]:
    """Return the training rows, and then the test rows if there are any."""
    count = int((~sheet.is_test).sum())
    return [rows.select(slice(count)), rows.select(slice(count, None))][: 1 + (count < len(rows))]


def with_roles(
    examples: Examples,
    arrays: Mapping[str, np.ndarray],
    config: DataConfig,
    origin: str,
    notices: list[Notice],
    roles: tuple[str, ...] = ("client", "order", "group"),
) -> Examples:
    """Add each example's client, time and group, which are read as a table's columns are."""
    for role in roles:
        if not (name := getattr(config, role)):
            continue
        if (values := arrays.get(role, np.empty(0))).shape not in (
            (len(examples),),
            (len(examples), 1),
        ):
            raise InputError(
                f"data.{role}: {name} in {origin} has the shape {values.shape}; expected one value "
                f"for each of the {len(examples)} examples"
            )
        try:
            values = values.astype("datetime64[us]") if values.dtype.kind == "M" else values
            sheet = Sheet.of({name: pa.array(values.ravel(), from_pandas=True)}, origin)
        except pa.ArrowException as error:
            raise InputError(f"data.{role}: cannot read {name} in {origin}: {error}") from None
        if role == "client":
            owners = clients_of(sheet, name, config.keep)
            examples = replace(examples, clients=owners, clients_required=True)
        elif role == "group":
            examples = replace(examples, groups=groups_of(sheet, name, config.keep))
        else:
            examples = replace(examples, times=times_of(sheet, name, None))
        notices += sheet.notices
    return examples


def clients_of(sheet: Sheet, name: str, keep: Container[str]) -> np.ndarray:
    if (unowned := empty(single(sheet, name))).any():
        raise sheet.fault(name, unowned, "but data.client needs a client for every row")
    return spelled_alike(sheet, name, keep)[1]


def groups_of(sheet: Sheet, name: str, keep: Container[str]) -> np.ndarray:
    """An example with an empty cell is in no group, and gets an empty name."""
    single(sheet, name)
    names, codes = spelled_alike(sheet, name, keep)
    return np.array([*names, ""])[codes]


def times_of(sheet: Sheet, name: str, decimal: str | None) -> np.ndarray:
    cells = single(sheet, name)
    if (timeless := missing(cells)).any():
        raise sheet.fault(name, timeless, "but data.order needs a time for every row")
    if not is_text(cells):
        times = cells.to_numpy(zero_copy_only=False)
    elif holds_dates(cells) or not (numbers := numeric_columns(sheet, [name], decimal)):
        times = ranked_dates(sheet, name)
    else:
        times = numbers[name]
        if (infinite := np.isinf(times)).any():
            raise sheet.fault(name, infinite, "but data.order needs a time for every row")
    distinct, ranks = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"data.order: every row of {sheet.origin} has the same {name}")
    return ranks
