"""From the ``data`` block of a config to a split dataset."""

from dataclasses import replace
from pathlib import Path

from accum.config.victim import DataConfig, table_suffix
from accum.data.arrays import resized
from accum.data.binary import CIFAR_NAME, IDX_NAME, read_cifar, read_idx
from accum.data.depth import of_brightness
from accum.data.folders import read_image_folders
from accum.data.foreign import refuse_file, refuse_folder
from accum.data.images import Dataset, Source
from accum.data.named import read_named
from accum.data.names import visible
from accum.data.npz import read_npz
from accum.data.splits import split
from accum.data.standardising import standardised
from accum.data.tables.encoding import encoded
from accum.data.tables.files import read_tables, tables_in
from accum.errors import InputError

# Where archives and torchvision put the files, below the folder that a user would name.
SUBFOLDERS = ("", "raw", "cifar-10-batches-bin", "MNIST/raw", "FashionMNIST/raw")
COLUMN_KEYS = ("label", "order", "shape")


def load_dataset(config: DataConfig) -> Dataset:
    if config.path is None:
        _refuse(config, (*COLUMN_KEYS, "client", "folders"), "a named dataset")
        source = read_named(config.source)
    else:
        try:
            source = read_path(Path(config.path), config.resize, config)
        except OSError as error:
            name = error.filename or config.path
            raise InputError(f"data.path: cannot read {name}: {error.strerror or error}") from None
    if source.columns:
        _refuse(config, ("resize", "augment"), "a table, since it needs images")
        return encoded(split(source, config), source.columns, config)
    _refuse(config, ("categorical",), "images")
    pixels = dict(zip(("training", "test"), (s.pixels for s in source.sets), strict=False))
    data = split(resized(source, config.resize, config.source), config)
    notices = (*data.notices, *of_brightness(pixels, config.source))
    return standardised(replace(data, notices=notices), config)


def read_path(path: Path, size: tuple[int, int] | None, config: DataConfig | None = None) -> Source:
    config = config or DataConfig()
    if not path.is_file():
        return _read_folder(path, size, config)
    _refuse(config, ("folders",), "a file")
    if path.suffix.lower() == ".npz":
        return read_npz(path, config)
    if not table_suffix(path):
        refuse_file(path)
    return read_tables([path], [], size, config)


def _read_folder(path: Path, size: tuple[int, int] | None, config: DataConfig) -> Source:
    entries = visible(path)
    for folder in filter(Path.is_dir, (path / name for name in SUBFOLDERS)):
        files = [entry for entry in visible(folder) if entry.is_file()]
        for pattern, read in ((IDX_NAME, read_idx), (CIFAR_NAME, read_cifar)):
            if matching := [file for file in files if pattern.fullmatch(file.name)]:
                _refuse(config, (*COLUMN_KEYS, "client", "folders"), "IDX or CIFAR files")
                return read(matching)
    refuse_folder(path)
    archives = [entry for entry in entries if entry.suffix.lower() == ".npz"]
    if len(archives) == 1 and not any(entry.is_dir() for entry in entries):
        return read_path(archives[0], size, config)
    if tables := tables_in(path):
        _refuse(config, ("folders",), "tables")
        return read_tables(*tables, size, config)
    _refuse(config, (*COLUMN_KEYS, "ignore"), "folders of images")
    return read_image_folders(path, size, config)


def _refuse(config: DataConfig, keys: tuple[str, ...], kind: str) -> None:
    """A key that is silently ignored would let its user believe that it took effect."""
    for key in keys:
        if getattr(config, key):
            raise InputError(f"data.{key} does not apply to {kind} ({config.source}); leave it out")
