"""The driver's handle on the process that copies a folder's results to MLflow.

It is a process of its own so that a slow or dead server cannot hold up the sweep.
"""

import hashlib
import os
import subprocess
import sys
from contextlib import suppress

from filelock import Timeout

from accum import environment
from accum.errors import AccumError, InputError
from accum.redaction import redact
from accum.store.folder import AuditFolder, Folder

URI_VARIABLE = "ACCUM_MIRROR_URI"
MARKER = ".mirrored"
LAYOUT = 2  # of the runs; a folder that was copied under another is copied again


def state(folder: Folder, uri: str | None) -> str:
    """What ``.mirrored`` holds once this store has all that the folder has."""
    store = redact(uri) if uri else f"{folder.path} {folder.mlflow_db.exists()}"
    held = [LAYOUT, store, *_held(folder)]
    if isinstance(folder, AuditFolder):
        held += [[sweep.path.name, *_held(sweep)] for sweep in folder.sweeps()]
    return hashlib.sha256(ascii(held).encode()).hexdigest()


def _held(folder: Folder) -> list[object]:
    summary = (
        folder.summary_file.read_text("utf-8", "replace") if folder.summary_file.exists() else ""
    )
    figures = sorted(file.name for file in folder.path.glob("figures/*.png"))
    return [folder.result_keys(), summary, figures]


def kind_of(folder: Folder) -> str:
    return "audit" if isinstance(folder, AuditFolder) else "sweep"


def is_current(folder: Folder, uri: str | None) -> bool:
    marker = folder.path / MARKER
    return marker.exists() and marker.read_text() == state(folder, uri)


class Mirror:
    """With no ``uri``, it writes to the folder's ``mlflow.db``. One serves a whole audit."""

    def __init__(self, folder: Folder, uri: str | None) -> None:
        command = [sys.executable, "-P", "-m", "accum.tracking.mirror_process"]
        with folder.log.open("ab") as log:
            self._process = subprocess.Popen(
                [*command, folder.path],
                # The URI may hold a password, and anyone can read a command line.
                env=os.environ | environment.mlflow_settings() | {URI_VARIABLE: uri or ""},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def finish(self, seconds: float | None = None) -> bool:
        """Have the process make a last pass, and return whether everything arrived."""
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(b"finish", timeout=seconds)
        finally:
            self.stop()
        return self._process.returncode == 0

    def stop(self) -> None:
        """The process gets two seconds to finish the run that it is writing."""
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        self._process.kill()
        self._process.wait()
        if self._process.stdin:
            with suppress(OSError):
                self._process.stdin.close()


def mirror_locally(folder: Folder) -> None:
    """Bring the folder's own ``mlflow.db`` up to date, unless a running sweep is doing that."""
    if is_current(folder, None):
        return
    folder.require_locks()
    try:
        with folder.mirror_lock().acquire(timeout=0):
            pass
    except Timeout:
        if folder.mlflow_db.exists():
            return
        raise InputError(
            f"the {kind_of(folder)} in {folder.shown} is running and logs to its tracking.uri"
        ) from None
    if not Mirror(folder, None).finish():
        raise AccumError(f"cannot write {folder.mlflow_db}; {folder.log} says why")
