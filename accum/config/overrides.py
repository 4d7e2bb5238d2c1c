"""Dotted overrides, applied to a config's plain values before they are validated."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from os import PathLike
from typing import Any

from accum.config.fields import plain_name
from accum.config.known_attacks import PAPERS_ATTACK
from accum.config.schema import Config
from accum.config.search import folded
from accum.config.space import default_space
from accum.config.versions import overrides_reach_cases
from accum.errors import InputError

Values = dict[str, Any]
AUTO = "auto"
# Overriding one of the keys that exclude each other clears the others.
_GROUPS = (
    ("data.name", "data.path", "data.factory"),
    ("model.name", "model.factory"),
    ("attack.strategy", "attack.factory"),
    ("defence.name", "defence.factory"),
    ("search.min_accuracy", "search.max_accuracy_loss"),
)
RIVALS = {key: set(group) - {key} for group in _GROUPS for key in group}
ENDS = ("low", "high", "log", "step")


def override_key(key: str) -> str:
    key = key.strip()
    return key if key.startswith("search.cases.") else folded(key)


def apply(
    values: Values, overrides: Mapping[str, Any], validated: Callable[[Values], Config]
) -> None:
    """Change ``values`` in place, and spell out each ``space: auto`` in them."""
    in_cases = overrides_reach_cases(values, overrides)
    chosen = overrides.get("attack.factory") or overrides.get("attack.strategy")
    if chosen and in_cases and "search.cases" not in overrides:
        _choose_attack(values, chosen)
    for key, value in overrides.items():
        for rival in RIVALS.get(key, set()) - overrides.keys() if value is not None else ():
            block, last = _block_of(values, rival)
            block.pop(last, None)
        if value is None and key.startswith("search.cases.") and key.count(".") == 2:
            block, last = _block_of(values, key)
            block.pop(last, None)
        elif not _is_in_a_space(key):
            _put(values, key, value)
    # What `auto` stands for depends on the other overrides, and those of a space refine it.
    _fix_keys(values, overrides, in_cases)
    _expand_auto(values, overrides, validated)
    for key in filter(_is_in_a_space, overrides):
        _put_in_space(values, key, overrides[key])
    _fix_keys(values, overrides, in_cases)


def _expand_auto(
    values: Values, overrides: Mapping[str, Any], validated: Callable[[Values], Config]
) -> None:
    """Replace each ``space: auto`` by the default space. At the top level of a config with cases,
    it gives each case the default space of that case's attack."""
    shared, cases = _peek(values, "search.space"), _cases_of(values)
    wanting = [case for case in cases.values() if _is_auto(shared) or _is_auto(case.get("space"))]
    if _is_auto(shared):
        _put(values, "search.space", {})
        wanting = wanting or [_block_of(values, "search.space")[0]]
    taken = {*overrides, *(folded(str(k)) for k in (shared if isinstance(shared, dict) else ()))}
    for owner in wanting:
        name = next((key for key in owner if str(key).lower() == "space"), "space")
        fixed = {key: value for key, value in owner.items() if cases and key != name}
        alone = copy.deepcopy(values)
        for key, value in [*fixed.items(), ("search.space", None), ("search.cases", None)]:
            _put(alone, key, value)
        space = default_space(validated(alone))
        space = {key: d for key, d in space.items() if key not in taken and key not in fixed}
        if not owner.get(name) or _is_auto(owner[name]):
            owner[name] = space
        elif isinstance(owner[name], dict):
            owner[name] = space | owner[name]


def _is_auto(space: Any) -> bool:
    return isinstance(space, str) and space.strip().lower() == AUTO


def _put(values: Values, key: str, value: Any) -> None:
    block, last = _block_of(values, key)
    block[last] = str(value) if isinstance(value, PathLike) else copy.deepcopy(value)


def _peek(values: Values, key: str) -> Any:
    block, last = _block_of(values, key)
    return block.get(last)


def _block_of(values: Values, key: str) -> tuple[Values, str]:
    """Return the dict that holds a dotted key, made if need be, and the key's name in it."""
    parts = _parts(key)
    for depth, part in enumerate(parts):
        name = _name_in(values, part)
        if depth == len(parts) - 1:
            break
        if values.get(name) is None:
            values[name] = {}
        if not isinstance(values[name], Mapping):
            block = ".".join(parts[: depth + 1])
            raise InputError(f"{block}: expected a block of keys, not {values[name]!r:.60}")
        # A copy, since a YAML alias may share this block with another key.
        values[name] = dict(values[name])
        values = values[name]
    return values, name


def _is_in_a_space(key: str) -> bool:
    parts = _parts(key)
    return "space" in parts[1:2] + parts[3:4] and parts[0] == "search" and parts[-1] != "space"


def touches(overridden: Iterable[str], key: str) -> bool:
    """Whether an override sets this key, a block around it, or something inside it."""
    return any(f"{o}.".startswith(f"{key}.") or key.startswith(f"{o}.") for o in overridden)


def _cases_of(values: Values) -> dict[Any, Values]:
    """Return the cases, to be changed in place. A malformed one is left for validation to name."""
    search, name = _block_of(values, "search.cases")
    if not isinstance(search.get(name), Mapping):
        return {}
    search[name] = cases = dict(search[name])
    for label, case in cases.items():
        if case is None or isinstance(case, Mapping):
            cases[label] = {folded(str(key)): value for key, value in (case or {}).items()}
    return {label: case for label, case in cases.items() if isinstance(case, dict)}


def _choose_attack(values: Values, chosen: Any) -> None:
    """If the cases compare attacks, keep those of the chosen attack. If it has none, make cases
    with its default space, since the others' settings were made for another attack."""
    cases, keys = _cases_of(values), ("attack.factory", "attack.strategy")
    if not any(name in case for case in cases.values() for name in keys):
        return
    usual = _peek(values, keys[0]) or _peek(values, keys[1]) or PAPERS_ATTACK
    kept = {
        label: case
        for label, case in cases.items()
        if plain_name(str(case.get(keys[0]) or case.get(keys[1]) or usual))
        == plain_name(str(chosen))
    }
    if not kept:
        grid = plain_name(str(_peek(values, "search.sampler"))) == "grid"
        for label, case in cases.items():
            own = {name: value for name, value in case.items() if name.startswith("defence.")}
            own |= {} if grid else {"space": AUTO}
            if own not in kept.values():
                kept[f"{chosen} for {label}"] = own
        if len(kept) == 1:
            kept = {str(chosen): own}
    _put(values, "search.cases", kept)


def _put_in_space(values: Values, key: str, value: Any) -> None:
    """An override of the shared space also reaches the cases that search its key themselves."""
    parts = _parts(key)
    if parts[1] != "space":
        _put(values, key, value)
        return
    holders = [space for _, space in _spaces(values) if _name_in(space, parts[2]) in space]
    if len(parts) == 3 or not holders:
        for space in holders:
            del space[_name_in(space, parts[2])]
        _put(values, key, value)
        return
    for space in holders:
        name = _name_in(space, parts[2])
        if not isinstance(space[name], Mapping):
            raise InputError(f"{key}: {parts[2]} is a list of choices, not a range")
        space[name] = {**space[name], parts[3]: value}


def _fix_keys(values: Values, overrides: Mapping[str, Any], in_cases: bool) -> None:
    """Setting a key fixes it: a space or a case that kept it would ignore the setting.

    One that the overrides themselves put there stays. A dimension that is null goes.
    """
    fixed = {*overrides, *(r for k in overrides if overrides[k] for r in RIVALS.get(k, ()))}
    holders = list(_spaces(values))
    if in_cases:
        holders += [(f"search.cases.{label}", case) for label, case in _cases_of(values).items()]
    for place, holder in holders:
        for name in list(holder):
            key = folded(str(name))
            unset = holder[name] is None and place.endswith(".space")
            if unset or (key in fixed and not touches(overrides, f"{place}.{key}")):
                del holder[name]


def _spaces(values: Values) -> Iterator[tuple[str, Values]]:
    owners = [(f"search.cases.{label}", case, "space") for label, case in _cases_of(values).items()]
    owners.append(("search", *_block_of(values, "search.space")))
    for place, owner, name in owners:
        if isinstance(owner.get(name), Mapping):
            owner[name] = dict(owner[name])
            yield f"{place}.space", owner[name]


def _parts(key: str) -> list[str]:
    """Split a key at its dots, except those inside the key that a space or a case holds."""
    parts = key.split(".")
    if key.startswith("search.space."):
        start = 2
    elif key.startswith("search.cases.") and len(parts) > 3:
        if parts[3] != "space" or len(parts) == 4:
            return key.split(".", 3)
        start = 4
    else:
        return parts
    end = -1 if parts[-1] in ENDS else len(parts)
    return [*parts[:start], ".".join(parts[start:end]), *parts[end:]]


def _name_in(values: Values, part: str) -> Any:
    return next((name for name in values if str(name).lower() == part.lower()), part)
