"""The time that an audit has left, as it is shown."""

import math

SETTLING = 60.0  # seconds, in which the figure goes most of the way to a new estimate
RISES_AT = 1.3  # times the figure that is shown


class Countdown:
    """The estimate leaps whenever a defence falls or a slow attack begins. The figure follows it
    slowly, and goes up only once it is clearly too low."""

    def __init__(self) -> None:
        self._smooth, self._shown, self._at = 0.0, 0.0, 0.0

    def minutes(self, estimate: float, now: float) -> int:
        """Both are in seconds."""
        estimate, passed = max(estimate, 1.0), now - self._at
        if self._smooth:
            left = max(1.0, self._smooth - passed)
            estimate = left * (estimate / left) ** (1 - math.exp(-passed / SETTLING))
        self._smooth, self._at = estimate, now
        self._shown = min(max(self._shown or estimate, estimate / RISES_AT), estimate)
        return max(1, round(self._shown / 60))
