"""The guard's arithmetic: each check's share of the risk, and what a score then proves.

α falls below the smallest float after a few hundred refusals, so only its logarithm is used.
"""

import math
from bisect import bisect_left
from functools import cache

from scipy.special import betainc

SMALLEST_TAIL = 1e-250  # well clear of where floats lose digits
HALVINGS = 40
PLANNED_CHECKS = 1000


def log_alpha(risk: float, check: int, refusals: int) -> float:
    """α = δ / [t(t+1) · (r+1)(r+2) · C(t−1, r)], at check t after r refusals."""
    shares = check * (check + 1) * (refusals + 1) * (refusals + 2)
    return math.log(risk) - math.log(shares) - _log_choose(check - 1, refusals)


def proves(hits: float, size: int, accuracy: float, level: float) -> bool:
    """Whether a model of at most this accuracy, a share, has so many hits with a chance of at most
    exp(``level``).

    Asking for one hit above the mean makes the binomial tail a bound for examples that are drawn
    class by class too (Hoeffding, 1956).
    """
    if accuracy <= 0:
        return True
    return hits >= size * accuracy + 1 and _log_tail(hits, size, accuracy) <= level


def lower_bound(hits: int, size: int, level: float) -> float:
    """The one-sided Clopper–Pearson bound at α = exp(``level``), as a share, rounded down."""
    low, high = 0.0, hits / size
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if proves(hits, size, middle, level) else (low, middle)
    return low


@cache
def examples_needed(
    allowance: float, risk: float, check: int, refusals: int = 0, accuracy: float | None = None
) -> int:
    """With how many examples, in tens, a model that scores ``accuracy`` percent is certified within
    the allowance at this check. Unset: the accuracy whose bound is the widest."""
    share = (50 + allowance / 3 if accuracy is None else accuracy) / 100
    level = log_alpha(risk, check, refusals)

    def suffices(size: int) -> bool:
        return proves(share * size, size, share - allowance / 100, level)

    most = 10
    while not suffices(most):
        most *= 2
    return 10 + 10 * bisect_left(range(10, most, 10), True, key=suffices)


def examples_wanted(allowance: float, risk: float, accuracy: float | None = None) -> int:
    """Enough for a long run: half of the allowance is left for the noise of clean training."""
    return examples_needed(allowance / 2, risk, PLANNED_CHECKS, accuracy=accuracy)


def _log_tail(hits: float, size: int, p: float) -> float:
    """log P(Binomial(size, p) ≥ hits), for hits above the mean."""
    if (tail := betainc(hits, size - hits + 1, p)) > SMALLEST_TAIL:
        return math.log(tail)
    # The terms fall faster than a geometric series, whose sum therefore errs on the safe side.
    first = _log_choose(size, hits) + hits * math.log(p) + (size - hits) * math.log1p(-p)
    return first - math.log1p(-(size - hits) * p / ((hits + 1) * (1 - p)))


def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
