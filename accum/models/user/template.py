"""A user's network as the driver made it, on its way to the workers."""

import copyreg
import hashlib
import io
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from types import CodeType, FunctionType
from typing import Any, cast

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from accum.errors import InputError
from accum.models.devices import raise_if_fault
from accum.models.user.frozen import resting
from accum.plugins import describe, local_sources


@dataclass
class Template:
    """It travels in memory only. No pickle is written to a file, or read from one."""

    seed: int
    """On which the factory made it. A worker that has to call the factory takes the same."""
    digest: str
    packed: np.ndarray | None = None
    """The network itself, with any checkpoint loaded. Then every seed starts from it, and a state
    leaves its frozen weights out. As an array, all the workers of a node read the same bytes."""
    fresh: nn.Module | None = field(default=None, repr=False)
    """What the factory has already made in this process, for its first user to take."""

    @classmethod
    def holding(cls, network: nn.Module) -> "Template":
        return cls(0, digest_of(network), np.frombuffer(_pickled(network), np.uint8))

    def unpacked(self, **_: object) -> nn.Module:
        """It serves as the factory."""
        assert self.packed is not None
        return pickle.loads(self.packed.data)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fresh": None}


def of_live(model: object) -> Template:
    """The user's own object is left as it is."""
    if not isinstance(model, nn.Module):
        raise InputError(f"model= takes a torch.nn.Module, not {type(model).__name__}")
    try:
        return Template.holding(pickle.loads(_pickled(model)).cpu())
    except Exception as error:
        raise_if_fault(error)
        raise InputError(
            f"model= cannot be copied to a worker ({describe(error)}); make it in a function, and "
            "name that as model.factory"
        ) from None


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: object) -> Any:
        """PyTorch refuses these only because the usual pickler cannot name their class."""
        if isinstance(thing, nn.Module) and is_parametrized(thing):
            return copyreg.__newobj__, (type(thing),), vars(thing)  # type: ignore[attr-defined]
        return super().reducer_override(thing)


def _pickled(network: nn.Module) -> bytes:
    """The user's own classes go with it, since a node may lack their files."""
    files = {file for name in _modules_of(network) for file in _own_files(name)}
    names = {file.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for file in files}
    with ExitStack() as stack:
        for name in names & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if name.partition(".")[0] not in ("accum", "__main__"):
                cloudpickle.register_pickle_by_value(module := sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(buffer := io.BytesIO()).dump(network)
    return buffer.getvalue()


def _own_files(module: str) -> list[str]:
    """None for a package that is installed anywhere, as ``pip install --user`` may have it."""
    place = str(getattr(sys.modules.get(module), "__file__", ""))
    return [] if re.search(r"(site|dist)-packages", place) else [*local_sources(module)]


def _modules_of(network: nn.Module) -> set[str]:
    return {kind.__module__ for layer in network.modules() for kind in type(layer).__mro__}


def digest_of_tensors(named: Iterable[tuple[str, Tensor]]) -> str:
    digest = hashlib.sha256()
    for name, tensor in named:
        digest.update(f"{name}{tuple(tensor.shape)}{tensor.dtype}{tensor.requires_grad}".encode())
        if tensor.layout == torch.strided and not tensor.is_quantized:
            digest.update(tensor.detach().cpu().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def digest_of(network: nn.Module) -> str:
    """Of its tensors, its layers' settings, and the user's own code with what that refers to."""
    own = cache(lambda module: module in (None, "__main__") or bool(_own_files(module)))
    described, seen = list[object](resting(network)), set[object]()
    for name, layer in network.named_modules():
        settings = [item for item in vars(layer).items() if item[0][0] != "_"]
        described += [name, *_meaning(dict(settings) | {"training": 0}, own, seen)]
        described += _meaning(type(layer).__mro__, own, seen)
    tensors = [*network.named_parameters(), *network.named_buffers()]
    ready = ((name, t) for name, t in tensors if not nn.parameter.is_lazy(t))
    return hashlib.sha256(f"{described}{digest_of_tensors(ready)}".encode()).hexdigest()


def _meaning(value: object, own: Callable[[str], bool], seen: set[object]) -> Iterator[object]:
    """What is the same in every process. Other objects, such as a library's, count for nothing."""
    parts: Iterable[object] = ()
    if isinstance(value, int | float | str):
        yield value
    elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter) and value.is_leaf:
        yield digest_of_tensors([("", value)])
    elif type(value) in (tuple, list, dict):
        parts = value.items() if isinstance(value, dict) else cast(list[object], value)
    elif isinstance(value, type | FunctionType) and value not in seen:
        seen.add(value)
        yield value.__name__
        if isinstance(value, type):
            members = vars(value).values() if own(value.__module__) else ()
            parts = [member for member in members if isinstance(member, FunctionType)]
        elif own(value.__module__):
            yield from (code := [*_code(value.__code__)])
            names = (name for part in code if isinstance(part, _Names) for name in part)
            used = [value.__globals__.get(name) for name in names]
            # A notebook's other globals change all the time, and may just share a name.
            parts = [value.__defaults__, *(v for v in used if isinstance(v, FunctionType))]
    for part in parts:
        yield from _meaning(part, own, seen)


class _Names(tuple[str, ...]):
    """Those that a piece of code looks up."""


def _code(code: CodeType) -> Iterator[object]:
    """Without its file and lines, which change whenever a notebook's cell runs."""
    yield code.co_code
    yield _Names(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
