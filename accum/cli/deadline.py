"""Ends the process soon after SIGINT or SIGTERM, even if a library call never returns."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SECONDS = 11.0


@contextmanager
def deadline_after_signal(last_words: str) -> Iterator[None]:
    """A sweep folder survives a kill at any moment, so leaving without clean-up is safe."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    terminal, done = os.dup(2), threading.Event()

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in (signal.SIGINT, signal.SIGTERM) and not done.wait(SECONDS):
                    os.write(terminal, f"\n{last_words}\n".encode(errors="replace"))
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
