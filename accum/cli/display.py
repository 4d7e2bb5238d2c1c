"""Progress on standard error: bars on a terminal, plain lines elsewhere."""

import os
import re
from contextlib import suppress
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from accum.progress import Progress

MOST_LINES = {"rounds": 5, "burn-in": 10, "audit": 30, "frozen part": 10}


def printable(text: str) -> str:
    """Users' text cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


class TerminalProgress(Progress):
    def __enter__(self) -> Self:
        # A descriptor of its own, since a sweep points the standard ones at its log.
        self._stream = open(os.dup(2), "w", buffering=1, errors="replace")
        self._tasks: dict[str, TaskID] = {}
        self._bars: Bars | None = None
        if self._stream.isatty() and os.isatty(1):
            self._bars = Bars(
                TextColumn("{task.description:<12}"),
                BarColumn(bar_width=28),
                MofNCompleteColumn(),
                TimeElapsedColumn(),
                TextColumn("{task.fields[note]}", markup=False),
                console=Console(file=self._stream, width=os.get_terminal_size(2).columns or 80),
                redirect_stdout=False,
                redirect_stderr=False,
                refresh_per_second=2,
            )
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            if self._bars:
                self._bars.stop()
            self._stream.close()

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        if self._bars:
            if stage not in self._tasks:
                self._tasks[stage] = self._bars.add_task(stage, note=note)
            self._bars.update(self._tasks[stage], completed=done, total=total, note=note)
        elif done == total or done % max(1, total // MOST_LINES.get(stage, total or 1)) == 0:
            self.notice(f"{stage} {done}/{total}  {note}".rstrip())

    def notice(self, text: str) -> None:
        with suppress(OSError):  # a closed terminal must not end a sweep
            if self._bars:
                self._bars.console.print(
                    printable(text), markup=False, highlight=False, emoji=False
                )
            else:
                print(printable(text), file=self._stream)
