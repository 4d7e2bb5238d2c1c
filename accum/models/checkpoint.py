"""Reads a user's checkpoint, and finds the model's weights in it under whatever names they have.

No object in the file is ever built, so no code in it can run.
"""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from accum.errors import InputError
from accum.models.devices import fault_of, raise_if_fault
from accum.models.gradients.basic import flat, weights

WEIGHT_KEYS = ("net", "state_dict", "model_state_dict", "model")
OPTIMISER_KEYS = ("optimizer", "optimizer_state_dict", "optimizer_states", "optimiser")
# What DataParallel, torch.compile, Opacus, FSDP and activation checkpointing put into a key.
WRAPPERS = {"module", "_orig_mod", "_module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}
COUNTERS = ("num_batches_tracked", "n_averaged")
DEEPEST = 6
NO_MOMENTUM = "victim.carry_optimiser: model.checkpoint holds no SGD momentum"
MOST_KINDS = 200  # of Python objects beside the weights
# No tool keeps these beside weights, so a file that asks for one is refused whole.
ACTIVE = re.compile(
    r"(builtins\.)?(eval|exec|compile|open|__import__)$"
    r"|(subprocess|commands|shutil|runpy|importlib|socket)\."
)


def load_checkpoint(
    path: Path, model: nn.Module, notice: Callable[[str], None] = lambda text: None
) -> Tensor | None:
    """Load the weights into ``model``; return SGD's momentum buffer if the file has one."""
    try:
        content, skipped = _read(path)
        entries = (content[key] for key in WEIGHT_KEYS if isinstance(content.get(key), Mapping))
        held = next((entry for entry in entries if dict(_tensors(entry))), content)
        found = dict(_tensors(held))
        if not found:
            raise _never_loaded(skipped[0]) if skipped else InputError("holds no tensors")
        own = model.state_dict(keep_vars=True)
        extra_state = {k: held.get(k, v) for k, v in own.items() if not isinstance(v, Tensor)}
        try:
            state = _matched(found, {k: v for k, v in own.items() if k not in extra_state})
        except InputError:
            pickled = [content[k] for k in WEIGHT_KEYS if isinstance(content.get(k), _Skipped)]
            if pickled and held is content:
                raise _never_loaded(type(pickled[0]).__qualname__) from None
            raise
        try:
            model.load_state_dict(own | state | extra_state)
        except RuntimeError as error:
            raise_if_fault(error)
            detail = [*str(error).splitlines()[1:], str(error)][0].strip()
            raise InputError(f"does not fit the model: {detail}") from None
    except InputError as error:
        raise InputError(f"model.checkpoint: {path} {error}") from None
    used = {id(tensor) for tensor in state.values()}
    unused = [k for k, t in found.items() if id(t) not in used and not k.endswith(COUNTERS)]
    if unused := [key for key in unused if not key.startswith(OPTIMISER_KEYS)]:
        notice(
            f"model.checkpoint holds {len(unused)} tensors beside the model's, such as "
            f"`{unused[0]}`, which are not used. If they standardise the input, set data.mean "
            "and data.std."
        )
    return _momentum(next((content[k] for k in OPTIMISER_KEYS if k in content), None), model)


def _tensors(
    content: Mapping[Any, Any], prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, Tensor]]:
    for key, value in content.items():
        if isinstance(value, Tensor):
            yield f"{prefix}{key}", value
        elif isinstance(value, Mapping) and depth < DEEPEST:
            yield from _tensors(value, f"{prefix}{key}.", depth + 1)


def _matched(found: dict[str, Tensor], own: dict[str, Tensor]) -> dict[str, Tensor]:
    """The file's tensors under the model's keys. Either side may have a prefix that the other
    lacks. Beside a prefix the file may hold anything, but under it only the model's tensors."""
    theirs, ours = _bare(found), _bare(own)
    tries = [
        (_under(theirs, outer), _under(ours, inner))
        for inner in _prefixes(ours)
        if all(name.startswith(inner) for name in ours)
        and not any(map(str.isdigit, inner.split(".")))
        for outer in _prefixes(theirs)
    ]
    # The model's prefix may be dropped together with the file's, so one match shows up often.
    fitting = {
        tuple(sorted(given.values())): {
            key: found[given[n]] for n, key in wanted.items() if n in given
        }
        for given, wanted in tries
        if _misfits(given, wanted, own) == ([], [])
    }
    if not fitting:
        missing, extra = min(
            (_misfits(*pair, own) for pair in tries), key=lambda m: (len(m[0]), len(m[1]))
        )
        raise InputError(
            f"does not fit the model: it lacks {len(missing)} keys {missing[:3]} and has "
            f"{len(extra)} others {extra[:3]}"
        )
    (keys, state), *others = fitting.items()
    for other_keys, other in others:
        if not all(tensor.equal(other.get(key, tensor)) for key, tensor in state.items()):
            raise InputError(
                f"holds more than one set of weights that fits, as in `{keys[0]}` and "
                f"`{other_keys[0]}`; save the one to attack in a file of its own"
            )
    tied = {id(own[key]): tensor for key, tensor in state.items()}
    return {key: tied[id(tensor)] for key, tensor in own.items() if id(tensor) in tied} | state


def _misfits(
    given: dict[str, str], wanted: dict[str, str], own: dict[str, Tensor]
) -> tuple[list[str], list[str]]:
    """What is missing and what is left over. safetensors keeps a tied weight under one name."""
    covered = {id(own[key]) for name, key in wanted.items() if name in given}
    missing = [key for key in wanted.values() if id(own[key]) not in covered]
    extra = [key for name, key in given.items() if name not in wanted]
    return [k for k in missing if not k.endswith(COUNTERS)], [
        k for k in extra if not k.endswith(COUNTERS)
    ]


def _bare(keys: Mapping[str, object]) -> dict[str, str]:
    """Each key by its name without wrappers, unless that would make two names alike."""
    bare = {".".join(part for part in key.split(".") if part not in WRAPPERS): key for key in keys}
    return bare if len(bare) == len(keys) else {key: key for key in keys}


def _prefixes(names: Mapping[str, str]) -> list[str]:
    splits = [name.split(".")[:-1] for name in names]
    starts = (parts[:n] for parts in splits for n in range(min(len(parts), DEEPEST) + 1))
    return list(dict.fromkeys("".join(f"{part}." for part in start) for start in starts))


def _under(names: dict[str, str], prefix: str) -> dict[str, str]:
    return {
        name.removeprefix(prefix): key for name, key in names.items() if name.startswith(prefix)
    }


def _momentum(optimiser: Any, model: nn.Module) -> Tensor | None:
    try:
        optimiser = optimiser[0] if isinstance(optimiser, list) else optimiser
        order = [index for group in optimiser["param_groups"] for index in group["params"]]
        buffers = [optimiser["state"][index]["momentum_buffer"] for index in order]
        fits = [buffer.shape for buffer in buffers] == [weight.shape for weight in weights(model)]
    except (LookupError, TypeError, AttributeError):
        return None
    return flat(buffers).to(weights(model)[0].dtype) if fits else None


class _Skipped:
    """Takes the place of a Python object, and drops what the file says about it."""

    def __init__(self, *args: object) -> None: ...

    def __setstate__(self, state: object) -> None: ...


class _SkippedList(_Skipped, list[object]): ...


class _SkippedDict(_Skipped):
    """PyTorch's reader sets items only in a plain dict."""

    def __new__(cls, *args: object) -> Any:
        return OrderedDict()


def _read(path: Path) -> tuple[Mapping[Any, Any], list[str]]:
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
    if isinstance(content, _Skipped):
        raise _never_loaded(type(content).__qualname__)
    if not isinstance(content, Mapping):
        raise InputError("holds no dict of weights")
    return content, skipped


def _never_loaded(name: str) -> InputError:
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
        raise _never_loaded(list(stand_ins)[-1])
    raise InputError(
        "is damaged, or was not written by torch.save with its default pickle_protocol"
    )


def _stand_in(message: str, known: Mapping[str, type]) -> tuple[str, type] | None:
    if unknown := re.search(r"GLOBAL (\S+)", message):
        if unknown[1] in known or "is blocked" in message or ACTIVE.match(unknown[1]):
            raise _never_loaded(unknown[1])
        return unknown[1], _Skipped
    if filled := re.search(r"Can only (SETITEM|append|extend).*?<class 'skipped\.(\S+)'>", message):
        return filled[2], _SkippedDict if filled[1] == "SETITEM" else _SkippedList
    return None
