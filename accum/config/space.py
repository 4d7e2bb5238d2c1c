"""The search space: checked against the schema, and spelled out when it is a grid or ``auto``.

The entries of a run's attack and defences say which keys it reads, and so which are worth a search.
"""

import math
from collections.abc import Container, Iterator, Mapping
from itertools import islice, product
from typing import Any, NamedTuple

from pydantic import ValidationError

from accum.config.entries import between, readers
from accum.config.known_defences import DEFENCES
from accum.config.schema import Config, known_keys, problems, suggestion
from accum.config.search import MOST_TRIALS, Case, Range
from accum.config.victim import is_given
from accum.errors import InputError

STEPS = "attack.steps"
BUDGET = ("attack.epsilon", "attack.ratio")  # of the online attacker
DEFAULT_TRIALS, TRIALS_A_CASE = 24, 8
RACING, FEWEST_RACING = 1 / 8, 4  # of the trials
OPTIONS = ("attack.options.", "defence.options.")
MOST_VALUES = 10_000
CHECKED_COMBINATIONS = 1000
OWN_ATTACKS_SPACE = {STEPS: between(10, 150)}


class Cell(NamedTuple):
    case: str | None
    params: dict[str, Any]


def checked(config: Config) -> Config:
    """The config with its space and cases proved usable, and their values in canonical form."""
    search, keys = config.search, [k for k in known_keys() if k.startswith(("attack.", "defence."))]
    for key in search.space:
        _check_key(key, keys, "search.space")
    for name, written in search.cases.items():
        fixed, where = search.case(name).fixed, f"search.cases.{name}"
        for key in (*fixed, *written.space):
            _check_key(key, keys, where)
            if key in search.space:
                raise InputError(f"{where}: {key} is also in search.space")
            if key in fixed and key in written.space:
                raise InputError(f"{where}: {key} is also in the case's own space")
    bare, shared, cases = _bare(config), dict[str, Any](), dict[str, Any]()
    combinations = max(1, CHECKED_COMBINATIONS // len(search.all_cases))
    for case in search.all_cases:
        # The first case has proved each value of the shared space.
        fixed, space = _checked_case(bare, case, search.space, combinations, skip=shared)
        shared = shared or {key: space[key] for key in search.space}
        if case.name is not None:
            cases[case.name] = fixed | {"space": {k: space[k] for k in space if k not in shared}}
    config = config.updated({"search.space": shared, "search.cases": cases})
    if search.sampler == "grid":
        _check_grid(config)
    return config


def cells(config: Config) -> Iterator[Cell]:
    for case in config.search.all_cases:
        axes = [d if isinstance(d, list) else d.values() for d in case.space.values()]
        for chosen in product(*axes):
            yield Cell(case.name, case.fixed | dict(zip(case.space, chosen, strict=True)))


def trial_count(config: Config) -> int:
    search, cases = config.search, config.search.all_cases
    if search.sampler == "grid":
        return sum(1 for _ in islice(cells(config), search.trials))
    if not any(case.space for case in cases):
        return search.trials or len(cases)
    return search.trials or max(DEFAULT_TRIALS, TRIALS_A_CASE * len(cases))


def learns(config: Config) -> bool:
    """Whether a trial's settings depend on the results of earlier ones."""
    return config.search.sampler != "grid" and any(case.space for case in config.search.all_cases)


def parallel_of(config: Config) -> int:
    """``search.parallel``, or its default. A short search needs each result soon, and a long one
    needs enough trials at once for a wide cluster."""
    given = config.search.parallel
    return max(3, (trial_count(config) - 12) // 4) if given is None else given


def halving_rounds(config: Config, trials: int) -> list[tuple[int, int]]:
    """For each round of the race of a search on several seeds, its trials and their seeds."""
    search = config.search
    usual = max(FEWEST_RACING, math.ceil(trials * RACING))
    racing = min(usual if search.race is None else search.race, trials)
    rounds, seeds = list[tuple[int, int]](), 1
    while racing and seeds < search.seed_count:
        seeds = min(2 * seeds, search.seed_count) if racing > 1 else search.seed_count
        rounds.append((racing, seeds))
        racing = math.ceil(racing / 2)
    return rounds


def searched_keys(config: Config) -> list[str]:
    """Every key in which two trials may differ."""
    cases = config.search.all_cases
    in_spaces, fixed = (k for c in cases for k in c.space), (k for c in cases for k in c.fixed)
    return list(dict.fromkeys([*in_spaces, *fixed]))


def allowed_steps(case: Case) -> Container[int] | None:
    """The steps at which a point lies inside the space; None if `attack.steps` is not searched."""
    dimension: Any = case.space.get(STEPS)
    if isinstance(dimension, Range):
        return range(int(dimension.low), int(dimension.high) + 1, int(dimension.step or 1))
    return dimension


def listed_steps(case: Case) -> Container[int]:
    """The steps that the space names one by one. They are probed whatever `probes.every` says."""
    dimension = case.space.get(STEPS)
    if isinstance(dimension, Range) and not dimension.step:
        return [int(dimension.low)]
    return allowed_steps(case) or ()


def most_steps(case: Case, unsearched: int) -> int:
    """The largest `attack.steps` in the space, or ``unsearched`` if that key is not in it."""
    dimension = case.space.get(STEPS, [unsearched])
    return int(dimension.high if isinstance(dimension, Range) else max(dimension))


def first_of(case: Case) -> dict[str, Any]:
    """The settings of a case at the start of each of its ranges and lists."""
    return case.fixed | {key: _extremes(key, d)[0] for key, d in case.space.items()}


def extremes(config: Config, only: Case | None = None) -> Iterator[Config]:
    """The config under each case, and with each searched key at each end or choice."""
    bare = _bare(config)
    for case in [only] if only else config.search.all_cases:
        yield bare.updated(first := first_of(case))
        for key, dimension in case.space.items():
            yield from (bare.updated(first | {key: v}) for v in _extremes(key, dimension)[1:])


def may_use(config: Config, defence: str) -> bool:
    return any(defence in variant.defence.links for variant in extremes(config))


def user_factories(config: Config) -> list[str]:
    variants = list(extremes(config))
    defences = (link for variant in variants for link in variant.defence.factories)
    attacks = (variant.attack.factory for variant in variants)
    specs = dict.fromkeys([config.model.factory, *defences, *attacks])
    return [spec for spec in specs if spec and not is_given(spec)]


def _checked_case(
    bare: Config, case: Case, shared: Container[str], combinations: int, skip: Container[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The case's keys and its space, as plain values."""
    place = "search.space" if case.name is None else f"search.cases.{case.name}"
    first, space = first_of(case), dict[str, Any]()
    fixed = _canonical(bare, first, place, case.fixed)
    values = {key: _extremes(key, dimension) for key, dimension in case.space.items()}
    for key, dimension in case.space.items():
        if key in skip:
            continue
        where = "search.space" if key in shared else f"{place}.space"
        read = [_canonical(bare, first | {key: v}, where, [key])[key] for v in values[key]]
        if isinstance(dimension, list):
            space[key] = [value for index, value in enumerate(read) if value not in read[:index]]
        elif type(read[0]) in (int, float):
            space[key] = dimension.model_dump()
        else:
            raise InputError(f"{where}: {key} is not a number, so give a list of choices")
    for chosen in islice(product(*values.values()), combinations):
        _canonical(bare, fixed | dict(zip(values, chosen, strict=True)), place, [])
    return fixed, space


def _check_key(key: str, searchable: list[str], where: str) -> None:
    if key in searchable or (key.startswith(OPTIONS) and key.count(".") == 2):
        return
    if key in known_keys():
        raise InputError(f"{where}: {key} cannot be searched; only attack and defence keys can")
    raise InputError(f"{where}: the key {key} does not exist{suggestion(key, searchable)}")


def _bare(config: Config) -> Config:
    """Trying values on a config without a space keeps the cost linear in the space's size."""
    return config.updated({"search.space": {}, "search.cases": {}})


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
    count, repeats = 0, config.search.repeats
    for case in config.search.all_cases:
        for key, dimension in case.space.items():
            if isinstance(dimension, Range) and dimension.step is None:
                raise InputError(
                    f"search.space: in a grid, {key} needs a step or a list of choices"
                )
        count += math.prod(int(_size(dimension)) for dimension in case.space.values())
    if count > MOST_VALUES:
        raise InputError(f"search.space: the grid has {count} cells, over {MOST_VALUES}")
    if count * repeats > MOST_TRIALS:
        raise InputError(
            f"search.repeats: {count:,} cells on {repeats:,} seeds are {count * repeats:,} runs, "
            f"over the limit of {MOST_TRIALS:,}"
        )


def why_unread(config: Config, key: str) -> str | None:
    """Why nothing reads this key, or None if something may. The user's own code can read any."""
    attack, defence, (block, _, name) = config.attack, config.defence, key.partition(".")
    if block == "attack":
        return attack.why_unread(name)
    if block == "defence" and not defence.factories:
        names = readers(name, DEFENCES)
        if names and not set(names) & set(defence.links):
            return f"the defence {defence.source} does not read it"
    return None


def default_space(config: Config) -> dict[str, Any]:
    """What ``space: auto`` stands for."""
    if config.attack.entry is None:
        return dict(OWN_ATTACKS_SPACE)
    space = dict(config.attack.entry.space)
    for entry in config.defence.entries:
        space |= entry.space
    return {key: dimension for key, dimension in space.items() if not why_unread(config, key)}
