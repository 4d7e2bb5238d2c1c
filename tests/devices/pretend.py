"""A second device that needs no GPU. It computes on the CPU, and refuses what CUDA refuses.

Importing this module changes PyTorch for good, so only a process of its own does that.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
# Autograd's thread for a device frees a backward pass's tensors after the caller has gone on. These
# are Python objects, and a thread that asks for the GIL while Python exits aborts the process.
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU, aten = torch.device("pretend", 0), torch.device("cpu"), torch.ops.aten
# CUDA too takes the indices of these from the CPU.
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PLAIN = {int, float, bool, str, type(None), torch.dtype, torch.device, torch.layout}


def each(change, value):
    """Changes the tensors and generators in it. PyTorch's ``tree_map`` would take most of the time,
    and so would a call for each number."""
    kind = type(value)
    if kind in PLAIN:
        return value
    if kind is Pretend:
        return change(value)
    if isinstance(value, (list, tuple)):
        return kind([item if type(item) in PLAIN else each(change, item) for item in value])
    if isinstance(value, dict):
        return {key: each(change, item) for key, item in value.items()}
    return change(value)


class Traits(NamedTuple):
    indexes: bool
    copies: bool
    mutates: bool
    reshapes: bool


@cache
def traits_of(operator):
    return Traits(
        operator.overloadpacket in INDEXING,
        operator is aten.copy_.default,
        operator._schema.is_mutable,
        torch.Tag.inplace_view in operator.tags,
    )


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Pretend({self.held})"

    def tolist(self):
        return self.held.tolist()

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            twin._is_param = True
        return memo.setdefault(id(self), twin)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        traits, wrappers, strangers = traits_of(operator), {}, []

        def unwrapped(value):
            if not isinstance(value, Pretend):
                strangers.append(value)
                return value
            wrappers[id(value.held)] = value
            return value.held

        def wrapped(value):
            if not isinstance(value, torch.Tensor):
                return value
            changed = traits.mutates and id(value) in wrappers
            return wrappers[id(value)] if changed else Pretend(value)

        kwargs = dict(kwargs or {})
        leaves = kwargs.get("device") == CPU or (traits.copies and not isinstance(args[0], Pretend))
        if kwargs.get("device"):
            kwargs["device"] = CPU
        held, options = each(unwrapped, args), kwargs and each(unwrapped, kwargs)
        if strangers:
            _refuse_mixing(operator, args, kwargs)
        result = operator(*held, **options)
        if traits.reshapes:
            _reshape_wrapper(operator, args, kwargs)
        return result if leaves else each(wrapped, result)


def _reshape_wrapper(operator, args, kwargs):
    """The meta kernel changes only a tensor's sizes and strides."""
    with no_dispatch():
        torch._C._set_meta_in_tls_dispatch_include(True)
        try:
            operator(*args, **kwargs)
        finally:
            torch._C._set_meta_in_tls_dispatch_include(False)


def _refuse_mixing(operator, args, kwargs):
    def refuse(value):
        if isinstance(value, torch.Tensor) and not isinstance(value, Pretend) and value.dim():
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operator}")
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"Expected a generator of the same device, in {operator}")

    if operator.overloadpacket in INDEXING:
        args = (args[0], *args[2:])
    if operator is not aten.copy_.default:
        each(refuse, (args, kwargs))


def _on_device(make):
    def made(*args, **options):
        return Pretend(make(*args, **options | {"device": CPU}))

    return made


def _copy(source, target, non_blocking=False):
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
for name, maker in {
    "empty.memory_format": aten.empty.memory_format,
    "empty_strided": aten.empty_strided.default,
    "eye": aten.eye.default,
    "triu_indices": aten.triu_indices.default,
    "arange": aten.arange.default,
    "arange.start": aten.arange.start,
    "arange.start_step": aten.arange.start_step,
}.items():
    LIBRARY.impl(name, _on_device(maker), "PrivateUse1")
LIBRARY.impl("_copy_from", _copy, "PrivateUse1")
