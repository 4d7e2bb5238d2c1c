"""Walks over autograd's graph, and the way from a failure back to the layer that caused it."""

import traceback
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn


def upstream(start: Any, stops: Container[Any] = ()) -> list[Any]:
    """The nodes that ``start`` depends on, nearest first. Nothing behind ``stops`` is visited."""
    found, seen = [start] if start else [], {start, None}
    for node in found:
        for earlier, _ in () if node in stops else node.next_functions:
            if earlier not in seen:
                seen.add(earlier)
                found.append(earlier)
    return found


def leaves(value: Any, kind: type) -> Iterator[Any]:
    """The objects of this kind in ``value``, at any depth of tuples, lists and mappings."""
    if isinstance(value, kind):
        yield value
    elif isinstance(value, tuple | list | Mapping):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(part, kind)


def hookable(model: nn.Module) -> list[nn.Module]:
    return [layer for layer in model.modules() if not isinstance(layer, torch.jit.ScriptModule)]


def label(model: nn.Module, layer: nn.Module | None) -> str:
    name = next((name for name, module in model.named_modules() if module is layer), "")
    return f"the layer `{name}` ({type(layer).__name__})" if name else "the model's own forward"


def raised_in(model: nn.Module, error: BaseException) -> str:
    """The innermost layer that was running when ``error`` was raised."""
    layers = {id(layer): layer for layer in model.modules()}
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return label(model, next((o for o in reversed(owners) if id(o) in layers), None))


@contextmanager
def between_layers(model: nn.Module, visit: Callable[[nn.Module, object], None]) -> Iterator[None]:
    """Whenever a pass enters or leaves a layer, ``visit`` gets the layer that ran until then, and
    the values that are handed over."""
    running = [model]

    def enter(layer: nn.Module, inputs: object) -> None:
        visit(running[-1], inputs)
        running.append(layer)

    def leave(layer: nn.Module, inputs: object, output: object) -> None:
        visit(running.pop(), output)

    with ExitStack() as hooks:
        for layer in hookable(model):
            hooks.enter_context(layer.register_forward_pre_hook(enter))
            hooks.enter_context(layer.register_forward_hook(leave))
        yield


@contextmanager
def layers_of_nodes(model: nn.Module) -> Iterator[dict[Any, nn.Module]]:
    """Notes which layer makes each node of the graph during a forward pass."""
    made: dict[Any, nn.Module] = {}

    def claim(layer: nn.Module, values: object) -> None:
        for tensor in leaves(values, Tensor):
            for node in upstream(tensor.grad_fn, made):
                made.setdefault(node, layer)

    with between_layers(model, claim):
        yield made
