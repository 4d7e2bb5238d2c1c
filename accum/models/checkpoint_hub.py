"""Undo what ``save_pretrained`` does to a state dict, in transformers and in peft.

Each library is asked how it would save this very model. Only a model of theirs imports it.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from accum.errors import InputError
from accum.models.checkpoint_files import ADAPTER_CONFIG, OWN_WEIGHTS, settings_in
from accum.models.checkpoint_keys import Fit, Misfit, by_name, matched
from accum.models.devices import raise_if_fault
from accum.plugins import describe

# They change what the same weights compute.
SCALING = ("peft_type", "lora_alpha", "alpha_pattern", "use_rslora", "alpha")
# Others, such as PiSSA, also change the frozen weights.
PLAIN_STARTS = (True, False, None, "gaussian", "eva", "orthogonal")


def readings(
    found: dict[str, Tensor], model: nn.Module, files: list[Path]
) -> Iterator[Callable[[], Fit]]:
    # accum's wrapper has the network's name, and gives way to it here.
    modules: list[Any] = list(dict(model.named_modules()).values())
    tuned = (module for module in modules if isinstance(getattr(module, "peft_config", 0), dict))
    saved = next((settings_in(file) for file in files if file.name == ADAPTER_CONFIG), {})
    if (network := next(tuned, None)) is not None:
        yield from (partial(_adapter, found, network, name, saved) for name in network.peft_config)
    elif saved or any(".lora_A." in key for key in found):
        yield _no_adapter
    if base := getattr(sys.modules.get("transformers.modeling_utils"), "PreTrainedModel", None):
        yield from (partial(_pretrained, found, m) for m in modules if isinstance(m, base))


def _no_adapter() -> Fit:
    raise Misfit("it holds an adapter, but the model has none; make it with peft.get_peft_model")


def _asked(function: Callable[..., dict[str, Tensor]], *args: Any, **kw: Any) -> dict[str, Tensor]:
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            return function(*args, **kw)
    except Exception as error:
        raise_if_fault(error)
        raise Misfit(describe(error), sys.maxsize) from None


def _own(network: nn.Module) -> dict[str, Tensor]:
    return {k: v for k, v in network.state_dict(keep_vars=True).items() if isinstance(v, Tensor)}


def _adapter(found: dict[str, Tensor], network: Any, name: str, saved: dict[str, Any]) -> Fit:
    from peft import get_peft_model_state_dict

    own = _own(network)
    # Left to decide about the embeddings, peft would ask the hub.
    view = _asked(get_peft_model_state_dict, network, own, name, save_embedding_layers=False)
    if not view or not set(map(id, view.values())) <= set(map(id, own.values())):
        raise Misfit(f"its adapter `{name}` is not saved as it is held", sys.maxsize)
    view |= {key: own[key] for key in found if key in own}  # embeddings, or a head that is frozen
    fit, config = by_name(found, view), network.peft_config[name]
    if extra := [key for key in found if not any(found[key] is used for used in fit.used)]:
        raise Misfit(f"the model has no place for {len(extra)} keys {extra[:3]}", len(extra))
    differing = [key for key in SCALING if key in saved and saved[key] != getattr(config, key, 0)]
    starts = saved.get(start := "init_lora_weights"), getattr(config, start, None)
    if saved and starts[0] != starts[1] and not all(each in PLAIN_STARTS for each in starts):
        differing.append(start)
    if key := next(iter(differing), None):
        raise InputError(
            f"was trained with {key}={saved.get(key)}, but the model's adapter has "
            f"{getattr(config, key, None)}; make them alike, {OWN_WEIGHTS}"
        )
    return fit


def _as_saved(network: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    try:
        from transformers.core_model_loading import revert_weight_conversion
    except ImportError:  # Before version 5, it renames nothing.
        return state
    return _asked(revert_weight_conversion, network, dict(state))


def _pretrained(found: dict[str, Tensor], network: Any) -> Fit:
    """Most tensors are only renamed. Where some are joined, cut or transposed, the same is done
    to their elements' numbers, which shows where each value of the file belongs."""
    unsaved = getattr(network, "_keys_to_ignore_on_save", None) or ()
    own = {key: tensor for key, tensor in _own(network).items() if key not in unsaved}
    view, held = _as_saved(network, own), set(map(id, own.values()))
    state = matched(found, view)
    values = {id(view[key]): tensor for key, tensor in state.items() if id(view[key]) in held}
    if rest := {key: tensor for key, tensor in own.items() if id(tensor) not in values}:
        sizes = [tensor.numel() for tensor in rest.values()]
        numbers = torch.arange(sum(sizes)).split(sizes)
        numbered = {key: n.view(rest[key].shape) for key, n in zip(rest, numbers, strict=True)}
        flat = torch.full((sum(sizes),), torch.nan, dtype=torch.float64)
        for key, places in _as_saved(network, numbered).items():
            if key in state and state[key].shape == places.shape and places.dtype == torch.int64:
                flat[places] = state[key].double()
        for tensor, part in zip(rest.values(), flat.split(sizes), strict=True):
            if not part.isnan().any():
                values[id(tensor)] = part.view(tensor.shape)
    if left := [k for k, t in own.items() if id(t) not in values and t.is_floating_point()]:
        raise Misfit(f"{len(left)} tensors {left[:3]} are saved in another shape")
    return Fit(values, list(state.values()))
