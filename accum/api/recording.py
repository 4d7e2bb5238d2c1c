"""The log and the MLflow mirror of a sweep or an audit, and what happens when it fails."""

import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import TextIO

from accum.config.schema import Config
from accum.errors import AccumError
from accum.progress import Progress
from accum.redaction import RedactingFormatter, redact
from accum.signals import Signals
from accum.store.folder import Folder
from accum.tracking.mirror import Mirror, is_current

MIRROR_GRACE_SECONDS = 3.0


def check_locks(config: Config, folder: Folder, progress: Progress) -> None:
    if not (config.tracking.mlflow_uri and config.tracking.optuna_url):
        folder.require_locks()
    elif folder.missing_locks():
        progress.notice(
            f"{folder.shown} has no file locks, so nothing keeps a second sweep out of it."
        )


@contextmanager
def explaining_full_disk(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise AccumError(
            f"the disk is full ({error.strerror}: {error.filename or folder.path}). Finished "
            "trials are safe; free some space and run the same command again"
        ) from None


@contextmanager
def recorded(
    folder: Folder,
    uri: str | None,
    signals: Signals,
    progress: Progress,
    conclude: Callable[[], object],
    has_results: Callable[[], object],
) -> Iterator[None]:
    """If the work fails or is interrupted, ``conclude`` writes up what there is."""
    with ExitStack() as stack:
        stack.enter_context(logging_to(folder.log))
        mirror = Mirror(folder, uri)
        stack.callback(mirror.stop)
        try:
            yield
        except BaseException:
            if has_results() or signals.received:
                with suppress(OSError):
                    conclude()
                    mirror.finish(MIRROR_GRACE_SECONDS if signals.received else 30)
            signals.check()
            raise
        _finish(mirror, folder, uri, progress)


def catch_up(folder: Folder, uri: str | None, progress: Progress) -> None:
    """Send MLflow what it lacks of a finished folder."""
    if not is_current(folder, uri):
        _finish(Mirror(folder, uri), folder, uri, progress)


def _finish(mirror: Mirror, folder: Folder, uri: str | None, progress: Progress) -> None:
    if not mirror.finish():
        progress.notice(
            f"MLflow ({redact(uri or 'mlflow.db')}) does not have every run yet; "
            f"{folder.log.name} says why. Run the same command again to send the rest."
        )


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Sends what the libraries say to a file. Ray writes through ``logging``, through ``print``
    and straight to the descriptors."""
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
        chatty = logging.getLogger("optuna")
        stack.callback(chatty.setLevel, chatty.level)
        chatty.setLevel(logging.WARNING)
        yield


def _close(file: TextIO) -> None:
    with suppress(OSError):  # on a full disk, the error that matters is the result's
        file.close()
