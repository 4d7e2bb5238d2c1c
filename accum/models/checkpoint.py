"""Finds a model's weights in a user's checkpoint, under whatever names its tools gave them."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from accum.errors import InputError
from accum.models.devices import raise_if_fault
from accum.models.gradients.basic import flat, weights
from accum.models.weight_files import Skipped, never_loaded, read_weights

WEIGHT_KEYS = ("net", "state_dict", "model_state_dict", "model")
OPTIMISER_KEYS = ("optimizer", "optimizer_state_dict", "optimizer_states", "optimiser")
# What DataParallel, torch.compile, Opacus, FSDP and activation checkpointing put into a key.
WRAPPERS = {"module", "_orig_mod", "_module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}
COUNTERS = ("num_batches_tracked", "n_averaged")
DEEPEST = 6
NO_MOMENTUM = "victim.carry_optimiser: model.checkpoint holds no SGD momentum"


def load_checkpoint(
    path: Path, model: nn.Module, notice: Callable[[str], None] = lambda text: None
) -> Tensor | None:
    """Load the weights into ``model``; return SGD's momentum buffer if the file has one."""
    try:
        content, skipped = read_weights(path)
        entries = (content[key] for key in WEIGHT_KEYS if isinstance(content.get(key), Mapping))
        held = next((entry for entry in entries if dict(_tensors(entry))), content)
        found = dict(_tensors(held))
        if not found:
            raise never_loaded(skipped[0]) if skipped else InputError("holds no tensors")
        own = model.state_dict(keep_vars=True)
        extra_state = {k: held.get(k, v) for k, v in own.items() if not isinstance(v, Tensor)}
        try:
            state = _matched(found, {k: v for k, v in own.items() if k not in extra_state})
        except InputError:
            pickled = [content[k] for k in WEIGHT_KEYS if isinstance(content.get(k), Skipped)]
            if pickled and held is content:
                raise never_loaded(type(pickled[0]).__qualname__) from None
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
