"""Forms of data that are not read, each named with what to do."""

from pathlib import Path
from typing import NoReturn

from accum.errors import InputError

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


def refuse_file(file: Path) -> NoReturn:
    advice = next((text for ends, text in ADVICE.items() if file.suffix.lower() in ends), None)
    if file.name.startswith(("data_batch_", "test_batch")) and not file.suffix:
        advice = PICKLED_CIFAR
    if _is_leaf(file):
        advice = LEAF
    usual = "is not a folder, an .npz, or a table that ends in .csv, .tsv or .parquet"
    raise InputError(f"data.path: {file} {advice or usual}")


def refuse_folder(folder: Path) -> None:
    hundred = all((folder / name).is_file() for name in ("train", "test", "meta"))
    if hundred or any((folder / name).exists() for name in CIFAR_PICKLES):
        raise InputError(f"{folder} {PICKLED_CIFAR}")
    for pattern in ("*.json", "train/*.json", "all_data/*.json", "data/train/*.json"):
        if (file := next(folder.glob(pattern), None)) and _is_leaf(file):
            raise InputError(f"{folder} {LEAF}")


def _is_leaf(file: Path) -> bool:
    if file.suffix.lower() != ".json" or not file.is_file():
        return False
    with file.open("rb") as opened:
        start = opened.read(2**20)
    return b'"users"' in start and (b'"user_data"' in start or b'"num_samples"' in start)
