"""The guard's rule and its history. It sees only how many examples a model gets right."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from accum.defences.guard.bounds import log_alpha, lower_bound, proves

NO_SCORE = -1  # the hits of a model whose outputs are not finite, which is under every bar
MOST_COUNTED = 10**6


@dataclass(frozen=True)
class Ledger:
    """A check gives a new ledger, so a copy of a guard cannot change the original's history."""

    size: int
    allowance: float
    risk: float
    checks: int
    refusals: int
    best: int
    """The most hits of any accepted model."""
    floor: float
    """Of the last accepted model, in percent."""
    lowest_floor: float

    @classmethod
    def opened(cls, hits: int, size: int, allowance: float, risk: float) -> Self:
        """The first model gets a floor too, so it is the first check and spends that one's α."""
        floor = 100 * lower_bound(hits, size, log_alpha(risk, 1, 0))
        return cls(size, allowance, risk, 1, 0, hits, floor, floor)

    @cached_property
    def bar(self) -> int:
        """The fewest hits whose floor, at the next check, is within the allowance of the best."""
        least, level = self.best / self.size - self.allowance / 100, self._level
        return bisect_left(
            range(self.size + 1), True, key=lambda hits: proves(hits, self.size, least, level)
        )

    @property
    def exhausted(self) -> bool:
        """Whether the best model so far would fail. This tells something of its score, which is
        harmless only because nothing is accepted afterwards."""
        return self.bar > self.best

    def passes(self, hits: int) -> bool:
        return not self.exhausted and hits >= self.bar

    def after(self, hits: int) -> Self:
        if self.exhausted:
            return self
        if not self.passes(hits):
            return replace(self, checks=self.checks + 1, refusals=self.refusals + 1)
        floor = 100 * lower_bound(hits, self.size, self._level)
        return replace(
            self,
            checks=self.checks + 1,
            best=max(self.best, hits),
            floor=floor,
            lowest_floor=min(self.lowest_floor, floor),
        )

    def ended_on(self, hits: int) -> bool:
        """Whether the floor is that of a model with these hits. Some refusals may have followed."""
        counts = (
            (self.checks - since, self.refusals - since) for since in range(self.refusals + 1)
        )
        floors = (
            100 * lower_bound(hits, self.size, log_alpha(self.risk, *each)) for each in counts
        )
        return any(math.isclose(floor, self.floor, rel_tol=1e-9) for floor in floors)

    def refusals_left(self) -> int | None:
        """How many refusals in a row would exhaust it. None if ``MOST_COUNTED`` would not."""
        return _fewest(lambda count: self._exhausted_after(count, count))

    def checks_left(self) -> int | None:
        """The fewest checks that can exhaust it, if the best score stays as it is.

        α is smallest for the counts that most histories share, so an attacker is far quicker if it
        lets every other step pass than if all are refused.
        """

        def exhausts(count: int) -> bool:
            half = (self.checks + count) // 2 - self.refusals
            choices = (min(max(half + more, 0), count) for more in range(3))
            return any(self._exhausted_after(count, refused) for refused in choices)

        return _fewest(exhausts)

    def _exhausted_after(self, checks: int, refusals: int) -> bool:
        later = replace(self, checks=self.checks + checks, refusals=self.refusals + refusals)
        return later.exhausted

    @property
    def _level(self) -> float:
        return log_alpha(self.risk, self.checks + 1, self.refusals)


def _fewest(suffices: Callable[[int], bool]) -> int | None:
    found = bisect_left(range(MOST_COUNTED + 1), True, key=suffices)
    return found if found <= MOST_COUNTED else None
