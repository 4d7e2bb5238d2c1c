"""From the ``data`` block of a config to a split dataset."""

from pathlib import Path

from accum.config.victim import DataConfig
from accum.data.arrays import resized
from accum.data.binary import CIFAR_NAME, IDX_NAME, read_cifar, read_idx, read_npz
from accum.data.folders import read_class_folders, visible
from accum.data.images import Dataset, Source
from accum.data.named import read_named
from accum.data.splits import split
from accum.data.standardising import standardised
from accum.errors import InputError

# Where archives and torchvision put the files, below the folder that a user would name.
SUBFOLDERS = ("", "raw", "cifar-10-batches-bin")


def load_dataset(config: DataConfig) -> Dataset:
    if config.path is None:
        source = read_named(config.source)
    else:
        try:
            source = read_path(Path(config.path), config.resize)
        except OSError as error:
            raise InputError(f"data.path: cannot read {error.filename}: {error.strerror}") from None
    test = None if source.test is None else resized(source.test, config.resize)
    return standardised(split(Source(resized(source.train, config.resize), test), config), config)


def read_path(path: Path, size: tuple[int, int] | None) -> Source:
    if path.is_file():
        if path.suffix.lower() != ".npz":
            raise InputError(f"data.path: {path} is neither a folder nor an .npz file")
        return read_npz(path)
    entries = visible(path)
    for folder in filter(Path.is_dir, (path / name for name in SUBFOLDERS)):
        files = [entry for entry in visible(folder) if entry.is_file()]
        for pattern, read in ((IDX_NAME, read_idx), (CIFAR_NAME, read_cifar)):
            if matching := [file for file in files if pattern.fullmatch(file.name)]:
                return read(matching)
        if any(file.name == "data_batch_1" for file in files):
            raise InputError(f"{folder} holds CIFAR as pickles; use its binary version")
    archives = [entry for entry in entries if entry.suffix.lower() == ".npz"]
    if len(archives) == 1 and not any(entry.is_dir() for entry in entries):
        return read_npz(archives[0])
    return read_class_folders(path, size)
