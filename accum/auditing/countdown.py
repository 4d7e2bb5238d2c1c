"""The time that an audit has left, as it is shown."""

import math

SETTLING = 60.0  # seconds, in which the figure goes most of the way to a new estimate
PLAY = 1.3  # the factor by which the figure may be off before it is corrected


class Countdown:
    """The estimate leaps whenever a defence falls or a slow attack begins. The figure runs down
    with the clock or waits for the estimate's running mean, and moves faster only if far off."""

    def __init__(self) -> None:
        self._smooth, self._shown, self._at = 0.0, 0.0, 0.0

    def minutes(self, estimate: float, now: float) -> int:
        """The minutes to show. The estimate and the clock are both in seconds."""
        estimate, passed = max(estimate, 1.0), now - self._at
        if self._smooth:
            left = max(1.0, self._smooth - passed)
            estimate = left * (estimate / left) ** (1 - math.exp(-passed / SETTLING))
        self._smooth, self._at = estimate, now
        ticked = self._shown - passed * (self._shown > estimate) if self._shown else estimate
        self._shown = min(max(ticked, estimate / PLAY), estimate * PLAY)
        return max(1, round(self._shown / 60))
