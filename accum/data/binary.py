"""Readers for IDX files and CIFAR's binary batches."""

import gzip
import math
import re
import zlib
from pathlib import Path

import numpy as np

from accum.data.arrays import image_source
from accum.data.images import Images, Source
from accum.data.limits import check_size
from accum.errors import InputError

IDX_NAME = re.compile(r"(?:.*-)?(train|t10k|test)-(images|labels)[-.]idx\d-ubyte(?:\.gz)?", re.I)
CIFAR_NAME = re.compile(r"(data_batch_\d+|test_batch)\.bin", re.I)
CIFAR_RECORD = 1 + 3 * 32 * 32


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
            sets.append(Images(_idx_array(images), _idx_array(labels)))
        elif images or labels or name == "train":
            missing = "labels" if images else "images"
            raise InputError(f"{files[0].parent}: the IDX file of the {name} {missing} is missing")
    return image_source(sets, f"the IDX files in {files[0].parent}")


def _idx_array(file: Path) -> np.ndarray:
    check_size(file.stat().st_size, str(file), "keep fewer images")
    content = file.read_bytes()
    if content[:2] == b"\x1f\x8b":  # by content, since browsers unpack files without renaming them
        try:
            with gzip.open(file) as packed:
                start = packed.read(20)
            if start[:3] == b"\0\0\x08" and len(start) >= 4 + 4 * start[3]:
                check_size(math.prod(_idx_shape(start)), str(file), "keep fewer images")
            content = gzip.decompress(content)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{file} is truncated or damaged: {error}") from None
    if len(content) < 4 or content[:3] != b"\0\0\x08" or len(content) < 4 + 4 * content[3]:
        raise InputError(f"{file} is truncated, or is not an IDX file of unsigned bytes")
    shape = _idx_shape(content)
    values = np.frombuffer(content, np.uint8, offset=4 + 4 * len(shape))
    if len(values) != math.prod(shape):
        raise InputError(
            f"{file} is truncated or damaged: its header promises {math.prod(shape)} bytes "
            f"and it holds {len(values)}"
        )
    return values.reshape(shape)


def _idx_shape(content: bytes) -> list[int]:
    return np.frombuffer(content, ">u4", content[3], offset=4).tolist()


def read_cifar(files: list[Path]) -> Source:
    size = sum(file.stat().st_size for file in files)
    check_size(size, f"the batches in {files[0].parent}", "keep fewer of them")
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
