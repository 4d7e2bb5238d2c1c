"""A reader for NumPy archives."""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from accum.config.victim import DataConfig
from accum.contents import Notice
from accum.data.dataset import Examples, Source, check_size
from accum.data.files import OWN_LOADER
from accum.data.images.arrays import as_labels, image_source, look_like_images, square, unflattened
from accum.data.items import ROLES
from accum.data.tables.cells import Sheet
from accum.data.tables.reading import from_sheet, with_roles
from accum.data.values import value_source
from accum.errors import InputError

PAIRS = (("x", "y"), ("images", "labels"), ("data", "labels"), ("data", "targets"))
TRAIN, TEST = ("{}_train", "train_{}", "{}"), ("{}_test", "test_{}")
FEWEST_PIXELS = 16 * 16  # Shorter rows are as likely to be a table's.


def read_npz(file: Path, config: DataConfig) -> Source:
    if not zipfile.is_zipfile(file):
        raise InputError(f"{file} is truncated, or is not an .npz archive")
    notices: list[Notice] = []
    try:
        with zipfile.ZipFile(file) as packed:
            unpacked = sum(member.file_size for member in packed.infolist())
        check_size(unpacked, f"{file}: its arrays", "save fewer examples, or as uint8")
        with np.load(file, allow_pickle=False) as archive:
            sets = _sets(archive, file, config, notices)
    except MemoryError as error:
        raise InputError(f"{file} does not fit in memory, or is damaged: {error}") from None
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{file} is damaged or holds Python objects, which are never loaded: {error}"
        ) from None
    return _source(sets, file, config).noting(*notices)


def _source(sets: list[Examples], file: Path, config: DataConfig) -> Source:
    if any(images.inputs.ndim != 2 for images in sets):
        if config.shape or config.ignore:
            raise InputError(f"data.shape and data.ignore are for rows, but {file} holds none")
        return _arrays(sets, str(file), config)
    shape = config.shape or _image_shape(sets[0].inputs)
    if shape and len(shape) > 1:
        return unflattened(sets, shape, str(file))
    return _as_table(sets, str(file), config)


def _arrays(sets: list[Examples], origin: str, config: DataConfig) -> Source:
    pictures = config.resize or config.augment or look_like_images(sets[0].inputs)
    if config.kind == "images" or (pictures and not config.kind):
        return image_source(sets, origin)
    source = value_source([([(None, each.inputs)], each) for each in sets], origin)
    message = (
        f"{origin}: the inputs do not look like pixels, so they reach the model as they are. If "
        "they are images, set data.kind: images."
    )
    return source if config.kind else source.noting(Notice(code="as_they_are", message=message))


def _sets(
    archive: Mapping[str, np.ndarray], file: Path, config: DataConfig, notices: list[Notice]
) -> list[Examples]:
    names = {name.lower(): name for name in archive}
    pairs = [(x, (config.label or y).lower()) for x, y in PAIRS]
    held = f"{file} holds the arrays {sorted(names.values())}"

    def pair(patterns: tuple[str, ...]) -> Examples | None:
        for pattern in patterns:
            for x, y in (map(pattern.format, keys) for keys in pairs):
                if x in names and y in names:
                    return Examples(archive[names[x]], as_labels(archive[names[y]], str(file)))
        return None

    def beside(role: str, name: str, patterns: tuple[str, ...] = TRAIN) -> np.ndarray:
        found = [names[each] for p in patterns if (each := p.format(name.lower())) in names]
        if not found:
            raise InputError(f"data.{role} is {name}, but {held}")
        return archive[found[0]]

    train, test = pair(TRAIN), pair(TEST)
    if train is None:
        label = f"data.label is {config.label}, but " if config.label else ""
        raise InputError(
            f"{label}{held}; expected x and y, images and labels, or x_train, y_train, x_test "
            f"and y_test, {OWN_LOADER}"
        )
    roles = {"client": config.client, "order": config.order, "group": config.group}
    arrays = {role: beside(role, name) for role, name in roles.items() if name}
    train = with_roles(train, arrays, config, str(file), notices)
    if test is not None and config.group:
        arrays = {"group": beside("group", config.group, TEST)}
        test = with_roles(test, arrays, config, str(file), notices, ("group",))
    return [train] if test is None else [train, test]


def _image_shape(rows: np.ndarray) -> tuple[int, int] | None:
    """Long rows of a square length hold images if their values are the 256 levels of a pixel."""
    if rows.dtype.kind not in "fiub" or rows.shape[1] < FEWEST_PIXELS or not len(rows):
        return None
    sample = rows[:1000].astype(np.float64)
    levels = sample * 255 if sample.max() <= 1 else sample
    fits = levels.min() >= 0 and levels.max() <= 255 and np.allclose(levels, levels.round(), 0, 0.1)
    return square(rows.shape[1]) if fits else None


def _as_table(sets: list[Examples], origin: str, config: DataConfig) -> Source:
    for images in sets:
        if len(images.inputs) != len(images):
            raise InputError(f"{origin}: {len(images.inputs)} rows but {len(images)} labels")
        if images.inputs.shape[1] != sets[0].inputs.shape[1]:
            raise InputError(f"{origin}: training and test rows differ in length")
        if images.inputs.dtype.kind not in "fiubU":
            raise InputError(f"{origin}: the rows are of type {images.inputs.dtype}, not numbers")
    rows = np.concatenate([images.inputs for images in sets])
    if rows.dtype.kind != "U":
        check_size(8 * rows.size, f"{origin}: {len(rows):,} rows", "save fewer of them")
        rows = rows.astype(np.float64)
    columns = {str(index): pa.array(column) for index, column in enumerate(rows.T, 1)}
    columns["label"] = pa.array(np.concatenate([images.labels for images in sets]))
    sheet = Sheet.of(columns, origin)
    sheet.is_test[len(sets[0]) :] = True
    plain = config.model_copy(update=dict.fromkeys(ROLES) | {"label": "label"})
    source = from_sheet(sheet, plain)
    if len(source.train) != len(sets[0]):
        raise InputError(f"{origin}: some of the labels are empty")
    if sets[1:] and config.group and source.test:
        source = replace(source, test=replace(source.test, groups=sets[1].groups))
    return replace(source, train=replace(sets[0], inputs=source.train.inputs))
