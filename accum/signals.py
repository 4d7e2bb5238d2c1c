"""SIGINT and SIGTERM as an ``Interrupted`` that is raised where it is safe."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from accum.errors import Interrupted

SECONDS = 11.0  # from a signal to the end of the process


class Signals:
    """The first signal raises at once, unless it is deferred. Later ones let the clean-up end."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._deferring = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def install(self) -> None:
        """Call again after ``ray.init``, which sets a handler of its own."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous.setdefault(number, signal.signal(number, self._handle))

    def check(self) -> None:
        if self.received:
            raise Interrupted(self.received)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Inside, the signal waits for the next ``check``."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False

    def _handle(self, number: int, frame: object) -> None:
        if self.received is None:
            self.received = number
            if not self._deferring:
                self.check()


@contextmanager
def deadline_after_signal(message: str) -> Iterator[None]:
    """Ends the process soon after a signal, even if a library call never returns. A sweep folder
    survives a kill at any moment, so leaving without clean-up is safe."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    terminal, done = os.dup(2), threading.Event()

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in (signal.SIGINT, signal.SIGTERM) and not done.wait(SECONDS):
                    os.write(terminal, f"\n{message}\n".encode(errors="replace"))
                    os._exit(128 + received[0])

    previous = signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(previous)
        writer.close()
        os.close(terminal)
