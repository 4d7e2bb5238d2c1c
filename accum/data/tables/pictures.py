"""Tables that hold images: a column of encoded files, or a column for each pixel."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from accum.config.victim import DataConfig
from accum.data.dataset import Source, check_size
from accum.data.images.arrays import square, unflattened
from accum.data.images.decoding import Encoded, decode
from accum.data.names import some
from accum.data.tables.cells import Sheet, empty
from accum.data.tables.roles import labelled, parted
from accum.data.tables.values import numeric_columns
from accum.errors import InputError

PIXEL_NAME = re.compile(r"(pixel|pix|px)[ _.-]?\d+|\d+x\d+", re.I)
FEWEST_PIXELS = 8 * 8


def pictures_of(sheet: Sheet, size: tuple[int, int] | None, config: DataConfig) -> Source | None:
    """None if the table is an ordinary one."""
    ignored = {sheet.find("data.ignore", name) for name in config.ignore}
    names = [name for name in sheet.columns if name not in ignored]
    if files := [name for name in names if _holds_files(sheet.columns[name].type)]:
        if len(files) > 1:
            raise InputError(
                f"{sheet.origin} has images in {some(files)}; list all but one in data.ignore"
            )
        return _decoded(sheet, files[0], size, config)
    pixels = [name for name in names if PIXEL_NAME.fullmatch(name)]
    shape = config.shape or (square(len(pixels)) if len(pixels) >= FEWEST_PIXELS else None)
    return _unflattened(sheet, pixels, shape, config) if shape and len(shape) > 1 else None


def _holds_files(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return bool(kind.get_field_index("bytes") >= 0)
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _decoded(sheet: Sheet, name: str, size: tuple[int, int] | None, config: DataConfig) -> Source:
    sheet, rows = labelled(sheet, config)
    cells = sheet.columns[name]
    if pa.types.is_struct(cells.type):
        cells = cells.flatten()[cells.type.get_field_index("bytes")]
    if (absent := empty(cells)).any():
        raise sheet.fault(name, absent, "not an image's bytes; embed the files in the table")
    files = [Encoded(sheet.place(i), content) for i, content in enumerate(cells.to_pylist())]
    pixels, notices = decode(files, size, sheet.origin)
    _note_unused(sheet, [name])
    return Source.of(parted(sheet, replace(rows, inputs=pixels)), sheet.notices + notices)


def _unflattened(
    sheet: Sheet, pixels: list[str], shape: tuple[int, ...], config: DataConfig
) -> Source:
    sheet, rows = labelled(sheet, config)
    if not (names := [name for name in pixels or sheet.columns if name in sheet.columns]):
        raise InputError(f"{sheet.origin} has no columns of pixels for data.shape")
    what = f"{sheet.origin}: {len(sheet):,} rows of {len(names):,} pixels"
    check_size(8 * len(sheet) * len(names), what, "keep fewer rows, or save them as an .npz")
    numbers = numeric_columns(sheet, names, config.decimal)
    values = np.empty((len(names), len(sheet)), dtype=np.float32)
    for index, name in enumerate(names):
        values[index] = numbers.pop(name, np.nan)
        if (absent := np.isnan(values[index])).any():
            raise sheet.fault(name, absent, "but every pixel must be a number")
    _note_unused(sheet, names)
    sets = parted(sheet, replace(rows, inputs=values.T))
    return unflattened(sets, shape, sheet.origin).noting(*sheet.notices)


def _note_unused(sheet: Sheet, used: list[str]) -> None:
    if unused := sorted(set(sheet.columns) - set(used)):
        sheet.note("unused_columns", f"The model gets only the images, and not {some(unused)}.")
