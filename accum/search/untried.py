"""In a space of few settings, the way to one that no trial has had."""

import math
import random
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution

from accum.config.space import MOST_VALUES, STEPS

Params = dict[str, Any]


class FiniteSpace:
    def __init__(self, axes: Mapping[str, Sequence[Any]]) -> None:
        self.axes, self.size = axes, math.prod(map(len, axes.values()))

    @classmethod
    def of(cls, distributions: Mapping[str, BaseDistribution]) -> "FiniteSpace | None":
        """None if it has too many settings to list, in which case repeats are rare."""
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
        """Rounded, since two sums of steps differ in their last digits."""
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
    """Empty for a continuous or a vast range."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    low, high, step = distribution.low, distribution.high, distribution.step
    if not step or (high - low) / step > MOST_VALUES:
        return [low] if low == high else []
    return [round(low + index * step, 12) for index in range(round((high - low) / step) + 1)]
