"""Find the model's weights among a file's tensors, by their names or by their order."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch import Tensor

from accum.errors import InputError

# What DataParallel, torch.compile, Opacus, FSDP and activation checkpointing put into a key.
WRAPPERS = {"module", "_orig_mod", "_module", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}
COUNTERS = ("num_batches_tracked", "n_averaged")
DEEPEST = 6
POSITION = re.compile(r"(?:arr_)?(\d+)")


class Misfit(InputError):
    """The file does not fit when it is read in one way. ``count`` keys are at fault."""

    def __init__(self, problem: str, count: int = 0) -> None:
        super().__init__(f"does not fit the model: {problem}")
        self.count = count


class Fit(NamedTuple):
    values: dict[int, Tensor]
    """What each of the model's tensors becomes, by its ``id``."""
    used: list[Tensor]
    """The file's tensors that these came from."""


def by_name(
    found: dict[str, Tensor], own: dict[str, Tensor], optional: Collection[int] = ()
) -> Fit:
    state = matched(found, own, optional)
    return Fit({id(own[key]): tensor for key, tensor in state.items()}, list(state.values()))


def positions(found: dict[str, Tensor]) -> list[Tensor]:
    """Return the tensors that are named by a number, as ``numpy.savez(file, *arrays)`` does."""
    numbered = {int(n[1]): t for key, t in found.items() if (n := POSITION.fullmatch(key))}
    return [numbered[number] for number in sorted(numbered)]


def by_position(given: list[Tensor], own: dict[str, Tensor], parameters: list[Tensor]) -> Fit:
    """Flower's clients send the state dict's values, or the parameters, or those that train."""
    names = {id(tensor): key for key, tensor in own.items()}
    counters = {id(tensor) for key, tensor in own.items() if key.endswith(COUNTERS)}
    orders = (
        list(own.values()),
        [tensor for tensor in own.values() if id(tensor) not in counters],
        parameters,
        [weight for weight in parameters if weight.requires_grad],
    )
    wanted = next((order for order in orders if len(order) == len(given)), None)
    if wanted is None:
        raise Misfit(f"it has {len(given)} unnamed arrays, but the state dict has {len(own)}")
    values = {}
    for index, (ours, theirs) in enumerate(zip(wanted, given, strict=True)):
        if ours.shape == theirs.shape or ours.numel() == theirs.numel() == 1:
            values[id(ours)] = theirs.reshape(ours.shape)
        elif id(ours) not in counters:
            raise Misfit(
                f"its array {index} has the shape {tuple(theirs.shape)}, but in that place the "
                f"model has `{names.get(id(ours))}` of {tuple(ours.shape)}"
            )
    return Fit(values, given)


def matched(
    found: dict[str, Tensor], own: dict[str, Tensor], optional: Collection[int] = ()
) -> dict[str, Tensor]:
    """Return the file's tensors under the model's keys. Either side may have a prefix that the
    other lacks. Beside a prefix the file may hold anything, but under it only the model's tensors.
    Those whose ``id`` is ``optional`` may be missing."""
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
        if given and _misfits(given, wanted, own, optional) == ([], [])
    }
    if not fitting:
        missing, extra = min(
            (_misfits(*pair, own, optional) for pair in tries), key=lambda m: (len(m[0]), len(m[1]))
        )
        raise Misfit(
            f"it lacks {len(missing)} keys {missing[:3]} and has {len(extra)} others {extra[:3]}",
            len(missing) + len(extra),
        )
    (keys, state), *others = fitting.items()
    for other_keys, other in others:
        if not all(tensor.equal(other.get(key, tensor)) for key, tensor in state.items()):
            raise InputError(
                f"holds more than one set of weights that fits, as in `{keys[0]}` and "
                f"`{other_keys[0]}`; save the one to attack in a file of its own"
            )
    return state


def _misfits(
    given: dict[str, str], wanted: dict[str, str], own: dict[str, Tensor], optional: Collection[int]
) -> tuple[list[str], list[str]]:
    """Return the missing keys and the extra ones. safetensors keeps a tied weight only once."""
    covered = {id(own[key]) for name, key in wanted.items() if name in given} | set(optional)
    missing = [key for key in wanted.values() if id(own[key]) not in covered]
    extra = [key for name, key in given.items() if name not in wanted]
    return [k for k in missing if not k.endswith(COUNTERS)], [
        k for k in extra if not k.endswith(COUNTERS)
    ]


def _bare(keys: Mapping[str, object]) -> dict[str, str]:
    """Map each name without wrappers to its key, unless that would make two names alike."""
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
