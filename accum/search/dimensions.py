"""The search space as Optuna's distributions."""

import json
from collections.abc import Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from accum.config.schema import Config
from accum.config.search import Case, Range
from accum.config.space import OPTIONS, first_of
from accum.tracking.records import Job

CASE = "case"


class Dimensions:
    """Translates between the settings of one case's jobs and parameters, which must be scalars."""

    def __init__(self, config: Config, case: Case) -> None:
        self.case, example = case, config.updated(first_of(case))
        self.distributions = {
            key: _distribution(key, dimension, example) for key, dimension in case.space.items()
        }

    def encode(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _scalar(params[key]) for key in self.case.space}

    def decode(self, encoded: Mapping[str, Any]) -> dict[str, Any]:
        params = dict(self.case.fixed)
        for key, dimension in self.case.space.items():
            params[key] = encoded[key]
            if isinstance(dimension, list):
                params[key] = next(value for value in dimension if _scalar(value) == encoded[key])
            elif isinstance(self.distributions[key], IntDistribution):
                params[key] = int(encoded[key])
        return params

    def job(self, trial: int, seed: int, encoded: Mapping[str, Any]) -> Job:
        params = self.decode(encoded)
        return Job(kind="trial", trial=trial, seed=seed, params=params, case=self.case.name)


def dimensions_by_case(config: Config) -> dict[str | None, Dimensions]:
    return {case.name: Dimensions(config, case) for case in config.search.all_cases}


def stored_names(cases: Mapping[str | None, Dimensions]) -> dict[str | None, dict[str, str]]:
    """What the study calls each case's keys.

    Optuna lets one name have several ranges, but only one kind of distribution and one list of
    choices. A key in which the cases differ that much is called ``CASE/KEY``.
    """
    kinds: dict[str, set[str]] = {}
    for dimensions in cases.values():
        for key, d in dimensions.distributions.items():
            kind = (type(d), getattr(d, "log", None), getattr(d, "choices", None))
            kinds.setdefault(key, set()).add(repr(kind))
    return {
        name: {key: key if len(kinds[key]) == 1 else f"{name}/{key}" for key in d.distributions}
        for name, d in cases.items()
    }


def _distribution(key: str, dimension: Range | list[Any], example: Config) -> BaseDistribution:
    if isinstance(dimension, list):
        return CategoricalDistribution([*map(_scalar, dimension)])
    low, high = dimension.low, dimension.values()[-1] if dimension.step else dimension.high
    # An option of the user's attack or defence has no declared type.
    whole = all(float(n).is_integer() for n in (low, high, dimension.step or 0.5))
    if isinstance(example.get(key), int) or (whole and key.startswith(OPTIONS)):
        return IntDistribution(int(low), int(high), dimension.log, int(dimension.step or 1))
    return FloatDistribution(low, high, dimension.log, dimension.step)


def _scalar(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
