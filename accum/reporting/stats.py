"""Means, intervals and sampling error."""

import math
import statistics
from collections.abc import Iterable, Sequence

from scipy.special import stdtrit


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(statistics.fmean(known), 9) if known else None


def deviation(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(statistics.stdev(known), 9) if len(known) > 1 else None


def interval(values: Sequence[float]) -> list[float] | None:
    """Student's 95% interval of the mean; None for a single value."""
    if len(values) < 2:
        return None
    reach = float(stdtrit(len(values) - 1, 0.975)) * statistics.stdev(values) / len(values) ** 0.5
    return [round(statistics.fmean(values) + side * reach, 9) for side in (-1, 1)]


def sampling_error(before: float, after: float, images: int) -> float:
    """The 95% margin, in points, of a difference of two accuracies. It treats them as independent,
    which overstates it for one set of images."""
    return 1.96 * math.sqrt((before * (100 - before) + after * (100 - after)) / images)
