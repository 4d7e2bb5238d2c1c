"""Progress on standard error: bars on a terminal, plain lines elsewhere."""

import os
from contextlib import suppress
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from accum.progress import Lines, printable


class TerminalProgress(Lines):
    def __init__(self) -> None:
        # A descriptor of its own, since a sweep points the standard ones at its log.
        super().__init__(open(os.dup(2), "w", buffering=1, errors="replace"))  # noqa: SIM115

    def __enter__(self) -> Self:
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
        else:
            super().update(stage, done, total, note)

    def notice(self, text: str) -> None:
        if not self._bars:
            super().notice(text)
            return
        with suppress(OSError):
            self._bars.console.print(printable(text), markup=False, highlight=False, emoji=False)
