"""Readers for IDX files, CIFAR's binary batches and NumPy archives."""

import gzip
import math
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from accum.data.arrays import as_images
from accum.data.images import Images, Source
from accum.errors import InputError

IDX_NAME = re.compile(r"(?:.*-)?(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(?:\.gz)?", re.I)
CIFAR_NAME = re.compile(r"(data_batch_\d+|test_batch)\.bin", re.I)
CIFAR_RECORD = 1 + 3 * 32 * 32
NPZ_PAIRS = (("x", "y"), ("images", "labels"), ("data", "labels"), ("data", "targets"))


def read_idx(files: list[Path]) -> Source:
    found: dict[tuple[str, str], Path] = {}
    for file in sorted(files, reverse=True):
        match = IDX_NAME.fullmatch(file.name)
        assert match
        part = ("train" if match[1].lower() == "train" else "test", match[2].lower())
        if part in found and file.name[: match.start(1)] not in found[part].name:
            raise InputError(f"{file} and {found[part].name} are two datasets; keep one a folder")
        found[part] = file
    sets = []
    for name in ("train", "test"):
        images, labels = found.get((name, "images")), found.get((name, "labels"))
        if images and labels:
            origin = f"{images} and {labels.name}"
            sets.append(as_images(_idx_array(images), _idx_array(labels), origin))
        elif images or labels or name == "train":
            missing = "labels" if images else "images"
            raise InputError(f"{files[0].parent}: the IDX file of the {name} {missing} is missing")
    return Source(*sets)


def _idx_array(file: Path) -> np.ndarray:
    content = file.read_bytes()
    if content[:2] == b"\x1f\x8b":  # by content, since browsers unpack files without renaming them
        try:
            content = gzip.decompress(content)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{file} is truncated or damaged: {error}") from None
    if len(content) < 4 or content[:3] != b"\0\0\x08" or len(content) < 4 + 4 * content[3]:
        raise InputError(f"{file} is truncated, or is not an IDX file of unsigned bytes")
    shape = np.frombuffer(content, ">u4", content[3], offset=4).tolist()
    values = np.frombuffer(content, np.uint8, offset=4 + 4 * len(shape))
    if len(values) != math.prod(shape):
        raise InputError(
            f"{file} is truncated or damaged: its header promises {math.prod(shape)} bytes "
            f"and it holds {len(values)}"
        )
    return values.reshape(shape)


def read_cifar(files: list[Path]) -> Source:
    train = [file for file in files if file.name.lower().startswith("data")]
    test = [file for file in files if file not in train]
    if not train:
        raise InputError(f"{files[0].parent}: data_batch_1.bin is missing")
    return Source(_cifar_batches(train), _cifar_batches(test) if test else None)


def _cifar_batches(files: list[Path]) -> Images:
    for file in files:
        if (size := file.stat().st_size) % CIFAR_RECORD or not size:
            raise InputError(f"{file} is truncated: {size} bytes, in records of {CIFAR_RECORD}")
    table = np.concatenate([np.fromfile(file, np.uint8) for file in files])
    table = table.reshape(-1, CIFAR_RECORD)
    return Images(table[:, 1:].reshape(-1, 3, 32, 32), table[:, 0])


def read_npz(file: Path) -> Source:
    if not zipfile.is_zipfile(file):
        raise InputError(f"{file} is truncated, or is not an .npz archive")
    try:
        with np.load(file, allow_pickle=False) as archive:
            names = {name.lower(): name for name in archive.files}

            def pair(*patterns: str) -> Images | None:
                for pattern in patterns:
                    for x, y in (map(pattern.format, keys) for keys in NPZ_PAIRS):
                        if x in names and y in names:
                            return as_images(archive[names[x]], archive[names[y]], str(file))
                return None

            train, test = pair("{}_train", "train_{}", "{}"), pair("{}_test", "test_{}")
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{file} is damaged or holds Python objects, which are never loaded: {error}"
        ) from None
    if train is None:
        raise InputError(
            f"{file} holds the arrays {sorted(names.values())}; expected x and y, images and "
            "labels, or x_train, y_train, x_test and y_test"
        )
    return Source(train, test)
