"""Reads a user's file of weights. No object in it is ever built, so no code in it can run."""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from accum.errors import InputError
from accum.models.devices import fault_of

MOST_KINDS = 200  # of Python objects beside the weights
# No tool keeps these beside weights, so a file that asks for one is refused whole.
ACTIVE = re.compile(
    r"(builtins\.)?(eval|exec|compile|open|__import__)$"
    r"|(subprocess|commands|shutil|runpy|importlib|socket)\."
)


class Skipped:
    """Takes the place of a Python object, and drops what the file says about it."""

    def __init__(self, *args: object) -> None: ...

    def __setstate__(self, state: object) -> None: ...


class _SkippedList(Skipped, list[object]): ...


class _SkippedDict(Skipped):
    """PyTorch's reader sets items only in a plain dict."""

    def __new__(cls, *args: object) -> Any:
        return OrderedDict()


def read_weights(path: Path) -> tuple[Mapping[Any, Any], list[str]]:
    """The file's content, and the names of the kinds of object that were skipped in it."""
    if path.is_dir():
        raise InputError("is a folder; name the file of weights in it")
    try:
        with path.open("rb") as file:
            start = file.read(9)
    except FileNotFoundError:
        raise InputError("does not exist") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if start[8:] == b"{" and not start.startswith(b"PK\x03\x04"):
        return _safetensors(path), []
    _check_format(path, start)
    content, skipped = _without_objects(path)
    if isinstance(content, Skipped):
        raise never_loaded(type(content).__qualname__)
    if not isinstance(content, Mapping):
        raise InputError("holds no dict of weights")
    return content, skipped


def never_loaded(name: str) -> InputError:
    return InputError(
        f"holds the Python object {name}, which is never loaded; save model.state_dict() instead"
    )


def _safetensors(path: Path) -> Mapping[str, torch.Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        return load_file(path)
    except SafetensorError as error:
        raise InputError(f"is a damaged safetensors file: {error}") from None


def _check_format(path: Path, start: bytes) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.rpartition("/")[2] for name in archive.namelist()}
    except zipfile.BadZipFile:
        members = set()
    if "constants.pkl" in members:
        raise InputError(
            "is a TorchScript archive, which holds code and is never loaded; save "
            "torch.jit.load(path).state_dict() instead, and give the network as model.factory"
        )
    if start == b"version h":
        raise InputError("is a Git LFS pointer, not the weights; fetch them with `git lfs pull`")
    others = {".onnx": "ONNX", ".h5": "Keras", ".keras": "Keras", ".pt2": "torch.export"}
    if (kind := others.get(path.suffix.lower())) and not (
        start[:1] == b"\x80" or "data.pkl" in members
    ):
        raise InputError(f"is a file of {kind}; save a PyTorch model's state_dict() instead")


def _without_objects(path: Path) -> tuple[object, list[str]]:
    """``weights_only`` stops at each kind of object that it does not know, and names it."""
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
        "is damaged, or was not written by torch.save with its default pickle_protocol"
    )


def _stand_in(message: str, known: Mapping[str, type]) -> tuple[str, type] | None:
    if unknown := re.search(r"GLOBAL (\S+)", message):
        if unknown[1] in known or "is blocked" in message or ACTIVE.match(unknown[1]):
            raise never_loaded(unknown[1])
        return unknown[1], Skipped
    if filled := re.search(r"Can only (SETITEM|append|extend).*?<class 'skipped\.(\S+)'>", message):
        return filled[2], _SkippedDict if filled[1] == "SETITEM" else _SkippedList
    return None
