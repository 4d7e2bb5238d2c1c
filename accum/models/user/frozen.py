"""The part of a user's network that does not train. Copies share it, and it may keep its mode."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn


def frozen_weights(network: nn.Module) -> dict[str, nn.Parameter]:
    """The frozen weights by name. A tied weight appears under each of its names."""
    named = network.named_parameters(remove_duplicate=False)
    return {name: w for name, w in named if not w.requires_grad and type(w) is nn.Parameter}


def is_frozen(layer: nn.Module) -> bool:
    trains = [weight.requires_grad for weight in layer.parameters()]
    return bool(trains) and not any(trains)


def resting(layer: nn.Module, name: str = "") -> Iterator[str]:
    """The layers that are frozen and in eval mode, which is how one asks that they stay so."""
    if is_frozen(layer) and not layer.training:
        yield name
        return
    for key, child in layer.named_children():
        yield from resting(child, f"{name}.{key}".lstrip("."))


def learning_statistics(network: nn.Module) -> str | None:
    """A BatchNorm that is frozen, but whose running statistics still follow the batches."""
    for name, layer in network.named_modules():
        tracks = isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.track_running_stats
        if tracks and layer.training and is_frozen(layer):
            return name
    return None


def sharing(network: nn.Module) -> dict[int, Any]:
    """A memo for ``deepcopy``. Each copy has a parameter of its own over the same memory, so moving
    one to another device leaves the others."""
    return {id(w): nn.Parameter(w.data, False) for w in frozen_weights(network).values()}


def safe_to_load(network: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """Prepare ``state`` and the network, so that loading writes into no weight that is shared."""
    same = {}
    for name, own in frozen_weights(network).items():
        if not isinstance(new := state.get(name), Tensor):
            continue
        alike = (new.shape, new.dtype, new.device) == (own.shape, own.dtype, own.device)
        if alike and (new.data_ptr() == own.data_ptr() or (own.is_cpu and new.equal(own))):
            same[name] = own
        else:
            own.data = own.data.clone()
    return {**state, **same}
