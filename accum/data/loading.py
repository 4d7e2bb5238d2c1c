"""Read and split the data that a config names, or say how to convert a format that is not read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from accum.config.victim import DataConfig, is_given, table_suffix
from accum.data.dataset import Dataset, Source
from accum.data.files import OWN_LOADER, visible
from accum.data.images.arrays import of_brightness, resized
from accum.data.images.binary import CIFAR_NAME, IDX_NAME, read_cifar, read_idx, read_named
from accum.data.images.folders import read_image_folders
from accum.data.npz import read_npz
from accum.data.objects import Reader
from accum.data.splits import split, standardised
from accum.data.tables.encoding import encoded
from accum.data.tables.files import read_tables
from accum.data.tables.folders import tables_in
from accum.data.values import scaled_as_asked
from accum.errors import InputError
from accum.plugins import describe, resolve
from accum.randomness import apart

# Where archives and torchvision put the files, below the folder that a user would name.
SUBFOLDERS = ("", "raw", "cifar-10-batches-bin", "MNIST/raw", "FashionMNIST/raw")
COLUMN_KEYS = ("label", "order", "group", "shape")
TO_NPZ = "save the examples and labels with numpy.savez(file, x=…, y=…)"
PICKLED_CIFAR = (
    f"holds CIFAR as pickles, which are never loaded; use its binary version or data.name: "
    f"cifar10, or {TO_NPZ}"
)
LEAF = (
    "is in LEAF's JSON format, which is not read; join the users' x and y, save them with "
    "numpy.savez(file, x=…, y=…, user=…), and set data.client: user"
)
ADVICE = {
    (".xlsx", ".xlsm", ".xls", ".ods"): "is a spreadsheet; save it as CSV",
    (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".7z", ".rar"): "is an archive; unpack it",
    (".pkl", ".pickle", ".pt", ".pth"): f"is a pickle, which is never loaded; {TO_NPZ}",
    (".npy", ".h5", ".hdf5", ".mat"): f"is not read; {TO_NPZ}",
    (".json", ".jsonl", ".arff", ".feather", ".arrow"): "is not read; save it as CSV or Parquet",
}
CIFAR_PICKLES = ("data_batch_1", "cifar-10-batches-py", "cifar-100-python")


@contextmanager
def _within_memory() -> Iterator[None]:
    """The size limit is an estimate, made before the data is decoded."""
    try:
        yield
    except MemoryError:
        raise InputError(
            "the data does not fit in the memory that accum may use here; give fewer or smaller "
            "examples, or raise the limit, as of ulimit -v"
        ) from None


@_within_memory()
def load_dataset(config: DataConfig) -> Dataset:
    """Read the data that a config names, and split it exactly as a run does.

    Args:
        config: The ``data`` block of what ``load_config`` returns.

    Returns:
        The disjoint sets ``train``, ``validation``, ``monitor`` and ``held_out``, and the names
        of the ``classes``. A set's ``labels`` index those names. Its ``inputs`` are images of the
        shape (N, C, H, W) as uint8, a table's encoded rows of the shape (N, F) as float32, or any
        other values as they were given.

    Raises:
        InputError: The data cannot be read, or could mean two things.

    Example:
        >>> data = accum.load_dataset(accum.load_config("demo").data)
        >>> data.train.inputs.shape
        (3000, 1, 28, 28)
    """
    if not isinstance(config, DataConfig):
        raise InputError(
            f"load_dataset takes load_config(…).data, not a value of type {type(config).__name__}"
        )
    if config.factory:
        source = _from_factory(config.factory, config)
    elif config.path is None:
        _refuse(config, (*COLUMN_KEYS, "client", "folders"), "a named dataset")
        source = read_named(config.source)
    else:
        try:
            source = read_path(Path(config.path), config)
        except OSError as error:
            name = error.filename or config.path
            raise InputError(f"data.path: cannot read {name}: {error.strerror or error}") from None
    return dataset_of(source, config)


@_within_memory()
def given_source(given: object, config: DataConfig, origin: str) -> Source:
    _refuse(config, ("shape", "folders"), "data from Python")
    with apart():
        return Reader(config, origin).source(given)


def _from_factory(spec: str, config: DataConfig) -> Source:
    if is_given(spec):
        raise InputError("this config was made with data=; give the same data to it again")
    factory = resolve(spec, "data.factory")
    try:
        with apart():
            given = factory()
    except Exception as error:
        raise InputError(f"data.factory: {spec} failed: {describe(error)}") from None
    return given_source(given, config, f"data.factory: {spec}")


@_within_memory()
def dataset_of(source: Source, config: DataConfig) -> Dataset:
    if source.columns:
        _refuse(config, ("resize", "augment"), "a table, since it needs images")
        return encoded(split(source, config), source.columns, config)
    if not source.kind.has_pictures:
        _refuse(config, ("resize", "augment", "categorical"), "values that are no images")
        return scaled_as_asked(split(source, config), config)
    _refuse(config, ("categorical",), "images")
    pixels = dict(zip(("training", "test"), (s.inputs for s in source.sets), strict=False))
    data = split(resized(source, config.resize, config.source), config)
    notices = (*data.notices, *of_brightness(pixels, config.source))
    return standardised(replace(data, notices=notices), config)


def read_path(path: Path, config: DataConfig) -> Source:
    if not path.is_file():
        return _read_folder(path, config)
    _refuse(config, ("folders",), "a file")
    if path.suffix.lower() == ".npz":
        return read_npz(path, config)
    if not table_suffix(path):
        _refuse_file(path)
    return read_tables([path], [], config)


def _read_folder(path: Path, config: DataConfig) -> Source:
    entries = visible(path)
    for folder in filter(Path.is_dir, (path / name for name in SUBFOLDERS)):
        files = [entry for entry in visible(folder) if entry.is_file()]
        for pattern, read in ((IDX_NAME, read_idx), (CIFAR_NAME, read_cifar)):
            if matching := [file for file in files if pattern.fullmatch(file.name)]:
                _refuse(config, (*COLUMN_KEYS, "client", "folders"), "IDX or CIFAR files")
                return read(matching)
    _refuse_folder(path)
    archives = [entry for entry in entries if entry.suffix.lower() == ".npz"]
    if len(archives) == 1 and not any(entry.is_dir() for entry in entries):
        return read_path(archives[0], config)
    if tables := tables_in(path):
        _refuse(config, ("folders",), "tables")
        return read_tables(*tables, config)
    _refuse(config, (*COLUMN_KEYS, "ignore"), "folders of images")
    return read_image_folders(path, config)


def _refuse(config: DataConfig, keys: tuple[str, ...], kind: str) -> None:
    """A key that is silently ignored would let its user believe that it took effect."""
    for key in keys:
        if getattr(config, key):
            raise InputError(f"data.{key} does not apply to {kind} ({config.source}); leave it out")


def _refuse_file(file: Path) -> NoReturn:
    advice = next((text for ends, text in ADVICE.items() if file.suffix.lower() in ends), None)
    if file.name.startswith(("data_batch_", "test_batch")) and not file.suffix:
        advice = PICKLED_CIFAR
    if _is_leaf(file):
        advice = LEAF
    usual = "is not a folder, an .npz, or a table that ends in .csv, .tsv or .parquet"
    raise InputError(f"data.path: {file} {advice or usual}, {OWN_LOADER}")


def _refuse_folder(folder: Path) -> None:
    hundred = all((folder / name).is_file() for name in ("train", "test", "meta"))
    if hundred or any((folder / name).exists() for name in CIFAR_PICKLES):
        raise InputError(f"{folder} {PICKLED_CIFAR}, {OWN_LOADER}")
    for pattern in ("*.json", "train/*.json", "all_data/*.json", "data/train/*.json"):
        if (file := next(folder.glob(pattern), None)) and _is_leaf(file):
            raise InputError(f"{folder} {LEAF}, {OWN_LOADER}")


def _is_leaf(file: Path) -> bool:
    if file.suffix.lower() != ".json" or not file.is_file():
        return False
    with file.open("rb") as opened:
        start = opened.read(2**20)
    return b'"users"' in start and (b'"user_data"' in start or b'"num_samples"' in start)
