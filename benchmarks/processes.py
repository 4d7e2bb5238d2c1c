"""Finds the processes that a command left behind."""

import time
from contextlib import suppress

import psutil


class Family:
    """Every process that descended from one, noted while it lives."""

    def __init__(self, pid: int) -> None:
        self.root = psutil.Process(pid)
        self.members: set[psutil.Process] = set()

    def note(self) -> None:
        with suppress(psutil.Error):
            self.members.update(self.root.children(recursive=True))

    def alive(self) -> list[psutil.Process]:
        found = []
        for process in self.members:
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def survivors(self, seconds: float = 30) -> list[psutil.Process]:
        deadline = time.monotonic() + seconds
        while self.alive() and time.monotonic() < deadline:
            time.sleep(0.1)
        return self.alive()
