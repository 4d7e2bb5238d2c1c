"""The search space: checked against the schema, and spelled out when it is a grid."""

import math
from collections.abc import Container, Iterator, Mapping
from itertools import islice, product
from typing import Any, NamedTuple

from pydantic import ValidationError

from accum.config.problems import problems, suggestion
from accum.config.schema import Config, known_keys
from accum.config.search import Range
from accum.errors import InputError

STEPS = "attack.steps"
BUDGET = ("attack.epsilon", "attack.ratio")  # of the online attacker
DEFAULT_TRIALS = 24
MOST_VALUES = 10_000
CHECKED_COMBINATIONS = 1000


class Cell(NamedTuple):
    case: str | None
    params: dict[str, Any]


def checked(config: Config) -> Config:
    """The config with its space and cases proved usable, and their values in canonical form."""
    search, keys = config.search, [k for k in known_keys() if k.startswith(("attack.", "defence."))]
    for key in search.space:
        _check_key(key, keys, "search.space")
    for name, case in search.cases.items():
        for key in case:
            _check_key(key, keys, f"search.cases.{name}")
            if key in search.space:
                raise InputError(f"search.cases.{name}: {key} is also in search.space")
    bare, values, first = _to_try(config)
    cases = {
        name: _canonical(bare, first | case, f"search.cases.{name}", case)
        for name, case in search.cases.items()
    }
    base = first | next(iter(cases.values()), {})
    space: dict[str, Any] = config.plain()["search"]["space"]
    for key, options in values.items():
        read = [_canonical(bare, base | {key: v}, "search.space", [key])[key] for v in options]
        if isinstance(search.space[key], list):
            space[key] = [value for index, value in enumerate(read) if value not in read[:index]]
        elif type(read[0]) not in (int, float):
            raise InputError(f"search.space: {key} is not a number, so give a list of choices")
    for case, *chosen in islice(
        product(cases.values() or [{}], *values.values()), CHECKED_COMBINATIONS
    ):
        _canonical(bare, case | dict(zip(values, chosen, strict=True)), "search.space", [])
    config = config.updated({"search.space": space, "search.cases": cases})
    if search.sampler == "grid":
        _check_grid(config)
    return config


def cells(config: Config) -> Iterator[Cell]:
    search = config.search
    axes = [d if isinstance(d, list) else d.values() for d in search.space.values()]
    for name, case in search.cases.items() or [(None, {})]:
        for chosen in product(*axes):
            yield Cell(name, case | dict(zip(search.space, chosen, strict=True)))


def trial_count(config: Config) -> int:
    if config.search.sampler != "grid":
        return config.search.trials or (DEFAULT_TRIALS if config.search.space else 1)
    return sum(1 for _ in islice(cells(config), config.search.trials))


def searched_keys(config: Config) -> list[str]:
    in_cases = (key for case in config.search.cases.values() for key in case)
    return list(dict.fromkeys([*config.search.space, *in_cases]))


def allowed_steps(config: Config) -> Container[int] | None:
    """The steps at which a point lies inside the space; None if `attack.steps` is not searched."""
    dimension: Any = config.search.space.get(STEPS)
    if isinstance(dimension, Range):
        return range(int(dimension.low), int(dimension.high) + 1, int(dimension.step or 1))
    return dimension


def listed_steps(config: Config) -> Container[int]:
    """The steps that the space names one by one. They are probed whatever `probes.every` says."""
    dimension = config.search.space.get(STEPS)
    if isinstance(dimension, Range) and not dimension.step:
        return [int(dimension.low)]
    return allowed_steps(config) or ()


def extremes(config: Config) -> Iterator[Config]:
    """The config under each case, and with each searched key at each end or choice."""
    search, (bare, values, first) = config.search, _to_try(config)
    base = first | next(iter(search.cases.values()), {})
    yield from (bare.updated(first | case) for case in search.cases.values() or [{}])
    yield from (bare.updated(base | {key: v}) for key in values for v in values[key][1:])


def may_use(config: Config, defence: str) -> bool:
    return any(variant.defence.name == defence for variant in extremes(config))


def user_factories(config: Config) -> list[str]:
    defences = (variant.defence.factory for variant in extremes(config))
    return list(filter(None, dict.fromkeys([config.model.factory, *defences])))


def _check_key(key: str, searchable: list[str], where: str) -> None:
    if key in searchable or (key.startswith("defence.options.") and key.count(".") == 2):
        return
    if key in known_keys():
        raise InputError(f"{where}: {key} cannot be searched; only attack and defence keys can")
    raise InputError(f"{where}: the key {key} does not exist{suggestion(key, searchable)}")


def _to_try(config: Config) -> tuple[Config, dict[str, list[Any]], dict[str, Any]]:
    """The config without its space, each key's extreme values, and the first of each.

    Trying values on a config without a space keeps the cost linear in the space's size.
    """
    bare = config.updated({"search.space": {}, "search.cases": {}})
    values = {key: _extremes(key, dimension) for key, dimension in config.search.space.items()}
    return bare, values, {key: options[0] for key, options in values.items()}


def _size(dimension: Range | list[Any]) -> float:
    return len(dimension) if isinstance(dimension, list) else dimension.size


def _extremes(key: str, dimension: Range | list[Any]) -> list[Any]:
    if not _size(dimension) <= MOST_VALUES:
        raise InputError(f"search.space: {key} has over {MOST_VALUES} values")
    if isinstance(dimension, list):
        return dimension
    return [dimension.low, *(dimension.values()[1:2] if dimension.step else []), dimension.high]


def _canonical(config: Config, params: Mapping[str, Any], where: str, keys: Any) -> dict[str, Any]:
    try:
        changed = config.updated(params)
    except ValidationError as error:
        raise InputError(f"{where}: {problems(error)[0][1]}") from None
    return {key: changed.get(key) for key in keys}


def _check_grid(config: Config) -> None:
    sizes = [len(config.search.cases) or 1]
    for key, dimension in config.search.space.items():
        if isinstance(dimension, Range) and dimension.step is None:
            raise InputError(f"search.space: in a grid, {key} needs a step or a list of choices")
        sizes.append(int(_size(dimension)))
    if math.prod(sizes) > MOST_VALUES:
        raise InputError(f"search.space: the grid has {math.prod(sizes)} cells, over {MOST_VALUES}")
