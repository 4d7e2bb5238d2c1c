"""How a long job tells its caller what it is doing."""

import time
from collections.abc import Callable

REFRESH_SECONDS = 20.0


class Progress:
    """Hears what a long call is doing. It is silent; a subclass overrides either method.

    Example:
        >>> class Printing(accum.Progress):
        ...     def update(self, stage, done, total, note=""):
        ...         print(f"{stage}: {done} of {total}")
        >>> accum.run("demo", progress=Printing())
    """

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        """``done`` of a stage's ``total`` parts are finished."""

    def notice(self, text: str) -> None:
        """Something that the user should know now."""


def now_and_then(
    action: Callable[[], object], seconds: float = REFRESH_SECONDS
) -> Callable[[], None]:
    """A function that does it when it is due, in no more than a fiftieth of the time."""
    due = 0.0

    def maybe() -> None:
        nonlocal due
        if (started := time.monotonic()) >= due:
            action()
            due = started + max(seconds, 50 * (time.monotonic() - started))

    return maybe
