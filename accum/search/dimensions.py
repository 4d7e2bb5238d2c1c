"""The search space as Optuna's distributions."""

import json
import math
import random
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from accum.config.schema import Config
from accum.config.search import Case, Range
from accum.config.space import MOST_VALUES, OPTIONS, STEPS, first_of
from accum.evaluation.breaks import search_seeds
from accum.store.records import Job

Params = dict[str, Any]
CASE = "case"


class Dimensions:
    """Translates between the settings of one case's jobs and parameters, which must be scalars."""

    def __init__(self, config: Config, case: Case) -> None:
        self.case, example = case, config.updated(first_of(case))
        self._seeds = search_seeds(config)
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

    def job(self, trial: int, encoded: Mapping[str, Any]) -> Job:
        params, seed = self.decode(encoded), self._seeds[trial % len(self._seeds)]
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


class FiniteSpace:
    """Finds a setting that no trial has had, in a space with few settings."""

    def __init__(self, axes: Mapping[str, Sequence[Any]]) -> None:
        self.axes, self.size = axes, math.prod(map(len, axes.values()))

    @classmethod
    def of(cls, distributions: Mapping[str, BaseDistribution]) -> "FiniteSpace | None":
        """Return None if there are too many settings to list, in which case repeats are rare."""
        axes = {key: _values(distribution) for key, distribution in distributions.items()}
        space = cls(axes)
        return space if 0 < space.size <= MOST_VALUES else None

    def untried(self, proposed: Params, tried: Iterable[Params], seed: int) -> Params:
        """``proposed`` if it is new or nothing is, and else the new setting most like it.

        One that only stops sooner than a tried one comes last, since probes have measured it.
        """
        taken = {self._values_of(params) for params in tried}
        wanted = self._values_of(proposed)
        if wanted not in taken or len(taken) >= self.size:
            return proposed
        left = [values for values in product(*self.axes.values()) if values not in taken]
        random.Random(seed).shuffle(left)
        reached: dict[tuple[Any, ...], int] = {}
        for others, steps in map(self._split, taken):
            reached[others] = max(steps, reached.get(others, -1))

        def remoteness(values: tuple[Any, ...]) -> tuple[bool, int]:
            others, steps = self._split(values)
            differing = sum(a != b for a, b in zip(values, wanted, strict=True))
            return steps <= reached.get(others, -1), differing

        return dict(zip(self.axes, min(left, key=remoteness, default=wanted), strict=True))

    def _values_of(self, params: Params) -> tuple[Any, ...]:
        """The values are rounded, since two sums of steps can differ in their last digits."""
        return tuple(
            round(params[key], 12)
            if isinstance(params[key], float) and params[key] not in axis
            else params[key]
            for key, axis in self.axes.items()
        )

    def _split(self, values: tuple[Any, ...]) -> tuple[tuple[Any, ...], int]:
        params = dict(zip(self.axes, values, strict=True))
        steps = params.pop(STEPS, 0)
        return tuple(params.values()), steps


def _values(distribution: Any) -> Sequence[Any]:
    """Every value of the distribution, or none if its range is continuous or too large."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    low, high, step = distribution.low, distribution.high, distribution.step
    if not step or (high - low) / step > MOST_VALUES:
        return [low] if low == high else []
    return [round(low + index * step, 12) for index in range(round((high - low) / step) + 1)]
