"""Load a user's checkpoint into the model, under whatever names it has the weights."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from accum.errors import InputError
from accum.models import checkpoint_hub
from accum.models.checkpoint_files import OWN_WEIGHTS, Skipped, files_of, never_loaded, read
from accum.models.checkpoint_keys import (
    COUNTERS,
    DEEPEST,
    Fit,
    Misfit,
    by_name,
    by_position,
    positions,
)
from accum.models.devices import raise_if_fault
from accum.models.gradients.basic import flat, weights

WEIGHT_KEYS = ("net", "state_dict", "model_state_dict", "model")
OPTIMISER_KEYS = ("optimizer", "optimizer_state_dict", "optimizer_states", "optimiser")
NO_MOMENTUM = "victim.carry_optimiser: model.checkpoint holds no SGD momentum"


def load_checkpoint(
    path: Path, model: nn.Module, notice: Callable[[str], None] = lambda text: None
) -> Tensor | None:
    """Load the weights into ``model``; return SGD's momentum buffer if the file has one."""
    try:
        content = _load(files_of(path), model, notice)
    except OSError as error:
        problem = error.strerror or error
        raise InputError(f"model.checkpoint: {path} cannot be read: {problem}") from None
    except Misfit as error:
        advice = f"Save the state_dict() of this very model, {OWN_WEIGHTS}"
        raise InputError(f"model.checkpoint: {path} {error}. {advice}") from None
    except InputError as error:
        raise InputError(f"model.checkpoint: {path} {error}") from None
    return _momentum(next((content[k] for k in OPTIMISER_KEYS if k in content), None), model)


def _load(files: list[Path], model: nn.Module, notice: Callable[[str], None]) -> Mapping[Any, Any]:
    content, skipped = read(files)
    entries = (content[key] for key in WEIGHT_KEYS if isinstance(content.get(key), Mapping))
    held = next((entry for entry in entries if dict(_tensors(entry))), content)
    found = dict(_tensors(held))
    if not found:
        raise never_loaded(skipped[0]) if skipped else InputError("holds no tensors")
    own = model.state_dict(keep_vars=True)
    extra_state = {k: held.get(k, v) for k, v in own.items() if not isinstance(v, Tensor)}
    tensors = {key: tensor for key, tensor in own.items() if key not in extra_state}
    try:
        fit = _fit(found, tensors, model, files)
    except InputError:
        pickled = [content[k] for k in WEIGHT_KEYS if isinstance(content.get(k), Skipped)]
        if pickled and held is content:
            raise never_loaded(type(pickled[0]).__qualname__) from None
        raise
    state = {key: fit.values.get(id(tensor), tensor) for key, tensor in tensors.items()}
    try:
        model.load_state_dict(state | extra_state)
    except RuntimeError as error:
        raise_if_fault(error)
        raise Misfit([*str(error).splitlines()[1:], str(error)][0].strip().rstrip(".")) from None
    if unused := _unused(found, fit):
        notice(
            f"model.checkpoint holds {len(unused)} tensors beside the model's, such as "
            f"`{unused[0]}`, which are not used. If they standardise the input, set data.mean "
            "and data.std."
        )
    if kept := _unloaded(tensors, fit):
        notice(
            f"model.checkpoint lacks {len(kept)} frozen tensors, such as `{kept[0]}`, which stay "
            "as the model was made. Check that it was trained over those same values."
        )
    return content


def _fit(
    found: dict[str, Tensor], own: dict[str, Tensor], model: nn.Module, files: list[Path]
) -> Fit:
    """Return the first way to read the file that gives every tensor that is not frozen."""
    frozen, misfits = _frozen(model), []

    def over_frozen() -> Fit:
        fit = by_name(found, own, frozen)
        if unused := _unused(found, fit):  # They may be the frozen ones, under other names.
            count = len(unused) + len(_unloaded(own, fit))
            raise Misfit(f"it has {len(unused)} other keys {unused[:3]}", count)
        return fit

    def readings() -> Iterator[Callable[[], Fit]]:
        yield partial(by_name, found, own)
        if given := positions(found):
            yield partial(by_position, given, own, list(model.parameters()))
        yield from checkpoint_hub.readings(found, model, files)
        if frozen:
            yield over_frozen

    for reading in readings():
        try:
            fit = reading()
        except Misfit as misfit:
            misfits.append(misfit)
            continue
        if not (left := [key for key in _unloaded(own, fit) if id(own[key]) not in frozen]):
            return fit
        problem = f"it lacks {len(left)} tensors that are not frozen {left[:3]}"
        misfits.append(Misfit(problem, len(left)))
    raise min(misfits, key=lambda misfit: misfit.count)


def _frozen(model: nn.Module) -> set[int]:
    """Return the ``id`` of each frozen weight and, if there are any, of the buffers of layers that
    do not train."""
    frozen = {id(weight) for weight in model.parameters() if not weight.requires_grad}
    still = (m for m in model.modules() if not any(w.requires_grad for w in m.parameters(False)))
    return frozen and frozen | {id(buffer) for layer in still for buffer in layer.buffers(False)}


def _unloaded(own: dict[str, Tensor], fit: Fit) -> list[str]:
    return [k for k, t in own.items() if id(t) not in fit.values and not k.endswith(COUNTERS)]


def _unused(found: dict[str, Tensor], fit: Fit) -> list[str]:
    used = set(map(id, fit.used))
    unused = [k for k, t in found.items() if id(t) not in used and not k.endswith(COUNTERS)]
    return [key for key in unused if not key.startswith(OPTIMISER_KEYS)]


def _tensors(
    content: Mapping[Any, Any], prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, Tensor]]:
    for key, value in content.items():
        if isinstance(value, Tensor):
            yield f"{prefix}{key}", value
        elif isinstance(value, Mapping) and depth < DEEPEST:
            yield from _tensors(value, f"{prefix}{key}.", depth + 1)


def _momentum(optimiser: Any, model: nn.Module) -> Tensor | None:
    try:
        optimiser = optimiser[0] if isinstance(optimiser, list) else optimiser
        order = [index for group in optimiser["param_groups"] for index in group["params"]]
        buffers = [optimiser["state"][index]["momentum_buffer"] for index in order]
        fits = [buffer.shape for buffer in buffers] == [weight.shape for weight in weights(model)]
    except (LookupError, TypeError, AttributeError):
        return None
    return flat(buffers).to(weights(model)[0].dtype) if fits else None
