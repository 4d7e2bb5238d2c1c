"""What surrounds the work of a sweep or an audit: its log, its MLflow mirror and its last words."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from accum.api.logs import logging_to
from accum.config.schema import Config
from accum.errors import AccumError
from accum.progress import Progress
from accum.redaction import redact
from accum.signals import Signals
from accum.tracking.folder import Folder
from accum.tracking.mirror import Mirror, is_current

REFRESH_SECONDS = 20.0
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
