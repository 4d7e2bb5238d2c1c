"""The search space as Optuna's distributions."""

import json
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from accum.config.schema import Config
from accum.config.search import Range
from accum.tracking.records import Job

CASE = "case"


class Dimensions:
    """Translates between a job's settings and a trial's parameters, which must be scalars."""

    def __init__(self, config: Config) -> None:
        self._search = search = config.search
        first = {k: d.low if isinstance(d, Range) else d[0] for k, d in search.space.items()}
        example = config.updated(first | next(iter(search.cases.values()), {}))
        self.distributions: dict[str, BaseDistribution] = {}
        for key, dimension in search.space.items():
            if isinstance(dimension, list):
                self.distributions[key] = CategoricalDistribution([*map(_scalar, dimension)])
                continue
            low, high = dimension.low, dimension.values()[-1] if dimension.step else dimension.high
            # An option of the user's defence has no declared type.
            whole = all(float(n).is_integer() for n in (low, high, dimension.step or 0.5))
            if isinstance(example.get(key), int) or (whole and key.startswith("defence.options.")):
                step = int(dimension.step or 1)
                self.distributions[key] = IntDistribution(int(low), int(high), dimension.log, step)
            else:
                self.distributions[key] = FloatDistribution(
                    low, high, dimension.log, dimension.step
                )
        if search.cases:
            self.distributions[CASE] = CategoricalDistribution(list(search.cases))

    def encode(self, params: dict[str, Any], case: str | None) -> dict[str, Any]:
        encoded = {key: _scalar(params[key]) for key in self._search.space}
        return encoded if case is None else encoded | {CASE: case}

    def job(self, trial: int, seed: int, encoded: dict[str, Any]) -> Job:
        case = encoded.get(CASE)
        params = {} if case is None else dict(self._search.cases[case])
        for key, dimension in self._search.space.items():
            params[key] = encoded[key]
            if isinstance(dimension, list):
                params[key] = next(value for value in dimension if _scalar(value) == encoded[key])
            elif isinstance(self.distributions[key], IntDistribution):
                params[key] = int(encoded[key])
        return Job(kind="trial", trial=trial, seed=seed, params=params, case=case)


def _scalar(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value
