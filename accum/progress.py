"""How a long job tells its caller what it is doing."""

import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO

REFRESH_SECONDS = 20.0
MOST_LINES = {"rounds": 5, "burn-in": 10, "audit": 30, "frozen part": 10}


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


def printable(text: str) -> str:
    """Replace control characters, so that users' text cannot give commands to the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


class Lines(Progress):
    """Prints the notices, and a line now and then for each stage."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        if done == total or done % max(1, total // MOST_LINES.get(stage, total or 1)) == 0:
            self.notice(f"{stage} {done}/{total}  {note}".rstrip())

    def notice(self, text: str) -> None:
        with suppress(OSError):  # a closed terminal must not end a sweep
            print(printable(text), file=self._stream, flush=True)


def usual_progress() -> Progress:
    """Progress is printed in a notebook, where somebody is waiting, and nowhere else."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return Lines(sys.stdout) if hasattr(shell, "kernel") else Progress()


def now_and_then(
    action: Callable[[], object], seconds: float = REFRESH_SECONDS
) -> Callable[[], None]:
    """Return a function that runs ``action`` at most once in ``seconds``, and less often if the
    action would take over a fiftieth of the time."""
    due = 0.0

    def maybe() -> None:
        nonlocal due
        if (started := time.monotonic()) >= due:
            action()
            due = started + max(seconds, 50 * (time.monotonic() - started))

    return maybe
