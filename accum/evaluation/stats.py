"""Means, intervals and sampling error. SciPy is imported late, so that commands start quickly."""

import math
import statistics
from collections.abc import Iterable, Sequence

TAIL = 0.025
LARGEST_DROP = 100.0


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(statistics.fmean(known), 9) if known else None


def deviation(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(statistics.stdev(known), 9) if len(known) > 1 else None


def interval(drops: Sequence[float]) -> list[float] | None:
    """Gaffke's 95% interval of the mean drop; None for a single seed.

    An attack tends to wreck a seed or to leave it alone, and Student's interval then misses the
    mean far too often. This one assumes no shape. It weighs the seeds at random, together with one
    more seed that lost nothing, for the low end, or everything, for the high end. On drops of only
    0 and 100 it is the exact binomial interval.
    """
    if len(drops) < 2:
        return None
    low = _weighted_mean_quantile([min(0.0, *drops), *drops], TAIL)
    high = _weighted_mean_quantile([*drops, LARGEST_DROP], 1 - TAIL)
    return [round(low, 9), round(high, 9)]


def student_interval(values: Iterable[float | None]) -> list[float] | None:
    """The 95% interval of the mean of values that scatter evenly; None for fewer than two."""
    from scipy.special import stdtrit

    if len(known := [value for value in values if value is not None]) < 2:
        return None
    half = stdtrit(len(known) - 1, 1 - TAIL) * statistics.stdev(known) / len(known) ** 0.5
    return [round(statistics.fmean(known) + sign * float(half), 9) for sign in (-1, 1)]


def binomial_interval(count: int, total: int) -> list[float]:
    """Clopper and Pearson's exact 95% bounds on a share, from 0 to 1."""
    from scipy.special import betaincinv

    low = betaincinv(count, total - count + 1, TAIL) if count else 0.0
    high = betaincinv(count + 1, total - count, 1 - TAIL) if count < total else 1.0
    return [round(float(low), 9), round(float(high), 9)]


def _weighted_mean_quantile(values: Sequence[float], level: float) -> float:
    from scipy.optimize import brentq

    low, high = min(values), max(values)
    if low == high:
        return low
    return float(brentq(lambda limit: _share_below(values, limit) - level, low, high, xtol=1e-9))


def _share_below(values: Sequence[float], limit: float) -> float:
    """The chance that a mean under uniformly random weights is below ``limit``: the volume that a
    plane cuts from a simplex, by Varsi's recurrence."""
    above = [value - limit for value in values if value > limit]
    shares = [1.0, *(0.0 for _ in above)]
    for gap in (limit - value for value in values if value <= limit):
        for k, excess in enumerate(above, 1):
            shares[k] = (excess * shares[k] + gap * shares[k - 1]) / (excess + gap)
    return shares[-1]


def sampling_error(before: float, after: float, images: int) -> float:
    """The 95% margin, in points, of a difference of two accuracies. It treats them as independent,
    which overstates it for one set of images."""
    return 1.96 * math.sqrt((before * (100 - before) + after * (100 - after)) / images)
