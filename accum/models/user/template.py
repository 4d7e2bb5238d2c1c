"""A user's network as the driver made it, on its way to the workers."""

import copyreg
import hashlib
import io
import pickle
import re
import sys
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from accum.errors import InputError
from accum.models.devices import raise_if_fault
from accum.models.user.frozen import resting
from accum.models.user.placing import on_the_cpu
from accum.plugins import describe, local_sources


@dataclass
class Template:
    """It is sent in memory only. No pickle is written to a file, or read from one."""

    seed: int
    """The seed on which the factory made it, and on which a worker calls the factory again."""
    digest: str
    packed: np.ndarray | None = None
    """The network itself, with any checkpoint loaded. Then every seed starts from it, and a state
    leaves its frozen weights out. As an array, all the workers of a node read the same bytes."""
    fresh: nn.Module | None = field(default=None, repr=False)
    """What the factory has already made in this process, for its first user to take."""
    packed_classes: bytes = field(default=b"", repr=False)
    classes: list[type] | None = field(default=None, repr=False)
    """Those that ``packed`` refers to by number. Only another process unpickles them, since in
    this one cloudpickle would rewrite the user's own."""
    trained: bool = False
    """Whether it knew the training examples' classes before any burn-in."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """What is found out about one template is never taken for another's."""

    @classmethod
    def holding(cls, network: nn.Module) -> "Template":
        with _own_code_by_value(network):
            (pickler := _NumberingClasses(buffer := io.BytesIO())).dump(network)
            _Pickler(packed_classes := io.BytesIO()).dump(classes := list(pickler.classes))
        packed = np.frombuffer(buffer.getvalue(), np.uint8)
        return cls(0, digest_of(network), packed, None, packed_classes.getvalue(), classes)

    def unpacked(self, **_: object) -> nn.Module:
        """It serves as the factory."""
        assert self.packed is not None
        self.classes = self.classes or pickle.loads(self.packed_classes)
        return _Unpickler(self.packed, self.classes).load()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fresh": None, "classes": None}


def of_live(model: object) -> Template:
    """The user's own object is left as it is."""
    if not isinstance(model, nn.Module):
        raise InputError(f"model= takes a torch.nn.Module, not {type(model).__name__}")
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in model.modules()):
        raise InputError(
            "model= holds TorchScript, which cannot be copied to a worker; give the eager model "
            "that it was made from, or load it in a function and name that as model.factory"
        )
    check_not_opacus(model)
    try:
        return Template.holding(on_the_cpu(Template.holding(model).unpacked()))
    except Exception as error:
        raise_if_fault(error)
        raise InputError(
            f"model= cannot be copied to a worker ({describe(error)}); make it in a function, and "
            "name that as model.factory"
        ) from None


def check_not_opacus(network: nn.Module) -> None:
    if any("autograd_grad_sample_hooks" in vars(layer) for layer in network.modules()):
        raise InputError(
            "the model has the hooks of Opacus, which allow only one backward pass for each "
            "forward pass; give what to_standard_module() returns for the private model"
        )


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: object) -> Any:
        """PyTorch refuses these only because the usual pickler cannot name their class."""
        if isinstance(thing, nn.Module) and is_parametrized(thing):
            return copyreg.__newobj__, (type(thing),), vars(thing)  # type: ignore[attr-defined]
        return super().reducer_override(thing)


class _NumberingClasses(_Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.classes: dict[type, int] = {}

    def persistent_id(self, thing: object) -> int | None:
        if not isinstance(thing, type):
            return None
        return self.classes.setdefault(thing, len(self.classes))


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: np.ndarray, classes: list[type]) -> None:
        super().__init__(io.BytesIO(packed.data))
        self._classes = classes

    def persistent_load(self, number: int) -> type:
        return self._classes[number]


def _own_code_by_value(network: nn.Module) -> ExitStack:
    """The user's own classes go with it, since a node may lack their files."""
    files = {file for name in _modules_of(network) for file in _own_files(name)}
    names = {file.removesuffix(".py").removesuffix("/__init__").replace("/", ".") for file in files}
    stack = ExitStack()
    for name in names & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
        if name.partition(".")[0] not in ("accum", "__main__"):
            cloudpickle.register_pickle_by_value(module := sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
    return stack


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
    """A digest of its tensors and of which layers learn. ``Blueprint.sums`` covers the rest."""
    tensors = [*network.named_parameters(), *network.named_buffers()]
    ready = ((name, t) for name, t in tensors if not nn.parameter.is_lazy(t))
    return hashlib.sha256(
        f"{list(resting(network))}{digest_of_tensors(ready)}".encode()
    ).hexdigest()
