"""Read a checkpoint's files: those of ``torch.save``, safetensors and NumPy, and folders of shards.

No object in a file is ever built, so no code in it can run.
"""

import json
import pickle
import re
import warnings
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from accum.data.files import some, visible
from accum.errors import InputError
from accum.models.devices import fault_of

OWN_WEIGHTS = "or load it yourself, in model.factory or for model=, and set burn_in.epochs: 0"
# What save_pretrained writes, in the order in which from_pretrained looks for it.
WHOLE = (
    "model.safetensors", "model.safetensors.index.json", "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)  # fmt: skip
ADAPTER = ("adapter_model.safetensors", "adapter_model.bin")
ADAPTER_CONFIG = "adapter_config.json"
SUFFIXES = (".safetensors", ".pt", ".pth", ".bin", ".ckpt", ".npz")
SHARD = re.compile(r"(.+)-(\d{5})-of-(\d{5})(\.\w+)")
MOST_KINDS = 200  # of Python objects beside the weights
# No tool keeps these beside weights, so a file that asks for one is refused whole.
ACTIVE = re.compile(
    r"(builtins\.)?(eval|exec|compile|open|__import__)$"
    r"|(subprocess|commands|shutil|runpy|importlib|socket)\."
)


def files_of(path: Path) -> list[Path]:
    """List the files that loading reads. In a copy of them, the first loads as ``path`` does."""
    file = _in_folder(path) if path.is_dir() else path
    settings = file.with_name(ADAPTER_CONFIG)
    adapter = file.name.startswith("adapter") and settings.is_file()
    return [*_shards(file), *([settings] if adapter else [])]


def _in_folder(folder: Path) -> Path:
    files = {file.name: file for file in visible(folder) if file.is_file()}
    firsts = (next((n for n in names if n in files), None) for names in (WHOLE, ADAPTER))
    found = [files[name] for name in firsts if name]
    found = found or [file for file in files.values() if file.suffix.lower() in SUFFIXES]
    if not found:
        raise InputError(f"is a folder with no file of weights; name such a file, {OWN_WEIGHTS}")
    if not set(found) <= {found[0], *_shards(found[0])}:
        raise InputError(f"is a folder with several files of weights ({some(found)}); name one")
    return found[0]


def _shards(file: Path) -> list[Path]:
    if not file.exists():
        raise InputError("does not exist")
    if file.name.endswith(".index.json"):
        listed = settings_in(file).get("weight_map")
        if not isinstance(listed, dict) or not listed:
            raise InputError(f"lists no shards in {file.name}")
        names = sorted({Path(str(name)).name for name in listed.values()})
    elif shard := SHARD.fullmatch(file.name):
        stem, _, count, suffix = shard.groups()
        names = [f"{stem}-{n:05}-of-{count}{suffix}" for n in range(1, int(count) + 1)]
    else:
        names = []
    if absent := [name for name in names if not (file.parent / name).is_file()]:
        raise InputError(f"is saved in shards, and lacks {some(absent)}")
    return [file.parent / name for name in names] or [file]


def settings_in(file: Path) -> dict[str, Any]:
    try:
        settings = json.loads(file.read_bytes())
    except ValueError as error:
        raise InputError(f"has a damaged {file.name}: {error}") from None
    return settings if isinstance(settings, dict) else {}


def read(files: list[Path]) -> tuple[Mapping[Any, Any], list[str]]:
    """Return the files' content, and the names of the classes whose objects were skipped."""
    parts = [_read(file) for file in files if file.name != ADAPTER_CONFIG or len(files) == 1]
    content = {key: value for part, _ in parts for key, value in part.items()}
    return content, [name for _, skipped in parts for name in skipped]


class Skipped:
    """Takes the place of a Python object, and drops what the file says about it."""

    def __init__(self, *args: object) -> None: ...

    def __setstate__(self, state: object) -> None: ...


class _SkippedList(Skipped, list[object]): ...


class _SkippedDict(Skipped):
    """PyTorch's reader sets items only in a plain dict."""

    def __new__(cls, *args: object) -> Any:
        return OrderedDict()


def _read(path: Path) -> tuple[Mapping[Any, Any], list[str]]:
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] == b"{" and not start.startswith(b"PK\x03\x04"):
        return _safetensors(path), []
    members = _members(path)
    if members and all(name.endswith(".npy") for name in members):
        return _arrays(path), []
    _check_format(start, members)
    content, skipped = _without_objects(path)
    if isinstance(content, Skipped):
        raise never_loaded(type(content).__qualname__)
    if not isinstance(content, Mapping):
        raise InputError(f"holds no dict of weights; save model.state_dict(), {OWN_WEIGHTS}")
    return content, skipped


def never_loaded(name: str) -> InputError:
    return InputError(
        f"holds the Python object {name}, which is never loaded; save model.state_dict() instead, "
        f"{OWN_WEIGHTS}"
    )


def _safetensors(path: Path) -> Mapping[str, torch.Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        return load_file(path)
    except SafetensorError as error:
        raise InputError(f"is a damaged safetensors file: {error}") from None


def _arrays(path: Path) -> dict[str, torch.Tensor]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive}
        return {
            name: torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
            for name, array in arrays.items()
            if array.dtype.kind in "fiubc"
        }
    except MemoryError:
        raise InputError("is too large for the memory that is free") from None
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            "is a NumPy archive that is damaged or holds Python objects, which are never loaded; "
            f"save one array for each weight with numpy.savez(file, *arrays), {OWN_WEIGHTS}"
        ) from None


def _members(path: Path) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.rpartition("/")[2] for name in archive.namelist()}
    except zipfile.BadZipFile:
        return set()


def _check_format(start: bytes, members: set[str]) -> None:
    if "constants.pkl" in members:
        raise InputError(
            "is a TorchScript archive, which holds code and is never loaded; save "
            "torch.jit.load(path).state_dict() instead and give the network as model.factory, "
            f"{OWN_WEIGHTS}"
        )
    if start == b"version h":
        raise InputError("is a Git LFS pointer, not the weights; fetch them with `git lfs pull`")


def _without_objects(path: Path) -> tuple[object, list[str]]:
    """``weights_only`` stops at each class that it does not know, and names it in its error.
    ``get_unsafe_globals_in_checkpoint`` would list them all at once, but it does not read files
    from before PyTorch 1.6, and does not say which of the classes are dicts or lists."""
    stand_ins: dict[str, type] = {}
    for _ in range(MOST_KINDS):
        allowed: list[Any] = [(kind, name) for name, kind in stand_ins.items()]
        allowed += [(kind, f"builtins.{name}") for name, kind in stand_ins.items()]
        try:
            with (
                torch.serialization.safe_globals(allowed),
                warnings.catch_warnings(action="ignore"),
                path.open("rb") as file,
            ):
                return torch.load(file, map_location="cpu", weights_only=True), list(stand_ins)
        except pickle.UnpicklingError as error:
            needed = _stand_in(str(error), stand_ins)
        except Exception as error:
            if fault_of(error):
                raise InputError("is too large for the memory that is free") from None
            needed = None
        if needed is None:
            break
        name, base = needed
        stand_ins[name] = type(name, (base,), {"__module__": "skipped"})
    if stand_ins:
        raise never_loaded(list(stand_ins)[-1])
    raise InputError(
        "is damaged, or was not written by safetensors, numpy.savez or torch.save with its default "
        f"pickle_protocol; save the model's state_dict() with one of these, {OWN_WEIGHTS}"
    )


def _stand_in(message: str, known: Mapping[str, type]) -> tuple[str, type] | None:
    if unknown := re.search(r"GLOBAL (\S+)", message):
        if unknown[1] in known or "is blocked" in message or ACTIVE.match(unknown[1]):
            raise never_loaded(unknown[1])
        return unknown[1], Skipped
    if filled := re.search(r"Can only (SETITEM|append|extend).*?<class 'skipped\.(\S+)'>", message):
        return filled[2], _SkippedDict if filled[1] == "SETITEM" else _SkippedList
    return None
