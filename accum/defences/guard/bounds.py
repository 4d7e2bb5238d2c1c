"""The guard's arithmetic: each check's share of the risk, and what a score then proves.

α falls below the smallest float after a few hundred refusals, so only its logarithm is used.
"""

import math
from bisect import bisect_left
from functools import cache, lru_cache

from scipy.special import betainc

SMALLEST_TAIL = 1e-250  # well clear of where floats lose digits
HALVINGS = 40
PLANNED_CHECKS = 1000
FIRST_LOT = 1 / 2  # the weight of the window that holds just the first examples
WHOLE, CLASSES, GROUPS = 1 / 2, 1 / 4, 1 / 4  # of a check's α
BITS = 4  # the significant binary digits of any other window's size


def log_alpha(risk: float, answers: int, refusals: int) -> float:
    """α = δ / [(m+1)(m+2) · (r+1)(r+2) · C(m, r)], after m answers of which r were refusals.

    Over all histories of answers these sum to (π²/6 − 1) · δ, which is under 0.65 δ.
    """
    shares = (answers + 1) * (answers + 2) * (refusals + 1) * (refusals + 2)
    return math.log(risk) - math.log(shares) - _log_choose(answers, refusals)


def lot_weight(number: int, limit: int) -> float:
    """The weight of a window that begins with this lot, for each size that it may have."""
    return 1 / (number * (number + 1) * _sizes_up_to(limit))


def window_size(available: int, limit: int) -> int:
    """Windows have few sizes, so that the risk can be shared among all of them."""
    dropped = max(0, available.bit_length() - BITS)
    return limit if available >= limit else available >> dropped << dropped


@cache
def _sizes_up_to(limit: int) -> int:
    return len({window_size(available, limit) for available in range(1, limit + 1)})


def proves(hits: float, size: int, accuracy: float, level: float) -> bool:
    """Whether a model of at most this accuracy, a share, has so many hits with a chance of at most
    exp(``level``).

    Asking for one hit above the mean makes the binomial tail a bound for examples that are drawn
    class by class too (Hoeffding, 1956).
    """
    if accuracy <= 0:
        return True
    return hits >= size * accuracy + 1 and _log_tail(hits, size, accuracy) <= level


@lru_cache(maxsize=2**14)
def lower_bound(hits: int, size: int, level: float) -> float:
    """The one-sided Clopper–Pearson bound at α = exp(``level``), as a share, rounded down."""
    low, high = 0.0, hits / max(1, size)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if proves(hits, size, middle, level) else (low, middle)
    return low


@lru_cache(maxsize=2**10)
def examples_to_prove(score: float, floor: float, level: float) -> int:
    """With how many examples, in tens, a score proves a lower floor. Both are in percent."""

    def suffices(size: int) -> bool:
        return proves(score / 100 * size, size, floor / 100, level)

    most = 10
    while not suffices(most):
        most *= 2
    return 10 + 10 * bisect_left(range(10, most, 10), True, key=suffices)


def examples_within(allowance: float, level: float, accuracy: float | None = None) -> int:
    """With how many examples a model that scores ``accuracy`` percent gets a floor within the
    allowance. Unset: the accuracy whose bound is the widest."""
    score = 50 + allowance / 3 if accuracy is None else accuracy
    return examples_to_prove(score, score - allowance, level)


def lowest_level(size: int, score: float, allowance: float) -> float:
    """The log α under which no model passes on so many examples, once one has scored ``score``
    percent. The tail is convex in the best score, so it is least at that score or at 100."""
    if score <= allowance:
        return -math.inf
    tails = (_log_tail(size * s / 100, size, (s - allowance) / 100) for s in (score, 100))
    return min(tails)


def examples_needed(
    allowance: float, risk: float, check: int, refusals: int = 0, accuracy: float | None = None
) -> int:
    """As ``examples_within``, at this check of a guard that gets no fresh examples."""
    level = log_alpha(risk * FIRST_LOT * WHOLE, check - 1, refusals)
    return examples_within(allowance, level, accuracy)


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
