"""Sends what the libraries print and log to a sweep's log file."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TextIO

from accum.redaction import RedactingFormatter


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Ray writes through ``logging``, through ``print`` and straight to the descriptors."""
    with ExitStack() as stack:
        file = path.open("a", buffering=1, encoding="utf-8", errors="replace")
        stack.callback(_close, file)
        for descriptor, stream in ((1, sys.stdout), (2, sys.stderr)):
            stream.flush()
            kept = os.dup(descriptor)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, descriptor)
            os.dup2(file.fileno(), descriptor)
        stack.enter_context(redirect_stdout(file))
        stack.enter_context(redirect_stderr(file))
        handler = logging.StreamHandler(file)
        handler.setFormatter(RedactingFormatter())
        for name in ("ray", "ray.tune", "optuna"):
            logger = logging.getLogger(name)
            stack.callback(setattr, logger, "handlers", logger.handlers)
            logger.handlers = [] if "." in name and logger.propagate else [handler]
        # Optuna announces every study, and the sampler makes one for each trial.
        chatty = logging.getLogger("optuna.storages._in_memory")
        stack.callback(chatty.setLevel, chatty.level)
        chatty.setLevel(logging.WARNING)
        yield


def _close(file: TextIO) -> None:
    with suppress(OSError):  # on a full disk, the error that matters is the result's
        file.close()
