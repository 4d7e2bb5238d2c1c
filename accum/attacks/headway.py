"""Whether a slow attack is still getting somewhere."""

import math

STEP = 0.03  # the share by which what remains must fall to count
RECENT = 50  # rounds


class Headway:
    def __init__(self, patience: int | None) -> None:
        self._patience = patience or math.inf
        self._mark, self._idle = math.inf, 0

    def note(self, remaining: float) -> None:
        """Once a round, with a positive measure of the way that is left."""
        advanced = remaining < (1 - STEP) * self._mark
        self._mark, self._idle = (remaining, 0) if advanced else (self._mark, self._idle + 1)

    @property
    def given_up(self) -> bool:
        return self._idle >= self._patience

    @property
    def advancing(self) -> bool:
        return self._idle < min(RECENT, self._patience)
