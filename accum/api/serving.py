"""The MLflow UI of a sweep or an audit."""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from os import PathLike
from pathlib import Path

from accum import environment
from accum.api.viewing import report
from accum.errors import AccumError, InputError
from accum.progress import Progress
from accum.signals import Signals
from accum.store.folder import Folder, open_folder, sweeps_of
from accum.tracking.mirror import mirror_locally

HOST = "127.0.0.1"


def ui(folder: str | PathLike[str], port: int = 5000, progress: Progress | None = None) -> None:
    """Serve the MLflow UI of a sweep or an audit on loopback, until interrupted.

    Args:
        folder: The folder of the sweep or the audit.
        port: The port on 127.0.0.1.
        progress: Receives the UI's links as notices.

    Example:
        >>> accum.ui("runs/demo", port=5001)
    """
    opened = open_folder(Path(folder))
    unfinished = [sweep for sweep in sweeps_of(opened) if not sweep.manifest().finished]
    if not 0 < port < 65536:
        raise InputError(f"--port must be between 1 and 65535, not {port}")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}; choose another --port"
        ) from None
    with Signals(), tempfile.TemporaryDirectory() as scratch:
        for sweep in unfinished:  # a driver that was killed has left no figures
            report(sweep.shown)
        mirror_locally(opened)
        from accum.store.databases import sqlite_url

        pages = _pages(opened)

        command = [
            sys.executable,
            "-P",
            "-m",
            "mlflow",
            "server",
            "--host",
            HOST,
            "--port",
            str(port),
        ]
        command += ["--backend-store-uri", sqlite_url(opened.mlflow_db), "--workers", "1"]
        command += ["--no-serve-artifacts", "--default-artifact-root", opened.artifacts.as_uri()]
        settings = os.environ | environment.MLFLOW | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        with opened.log.open("ab") as log:
            server = subprocess.Popen(command, cwd=scratch, env=settings, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.3)
            if server.poll() is None:
                home, notice = f"http://{HOST}:{port}", (progress or Progress()).notice
                notice(f"The MLflow UI is at {home}. Ctrl-C ends it.")
                for title, page in pages.items():
                    notice(f"{title}: {home}/#/{page}")
            server.wait()
        finally:
            _end(server)
    raise AccumError(f"the MLflow server ended with status {server.returncode}; see {opened.log}")


def _pages(folder: Folder) -> dict[str, str]:
    from accum.store.databases import has_former_names
    from accum.tracking.views import save_views

    try:
        if has_former_names(folder.mlflow_db):
            mirror_locally(folder, even_if_current=True)
        return save_views(folder)
    except sqlite3.Error as error:
        raise AccumError(
            f"cannot use {folder.mlflow_db}: {error}; if it is damaged, delete it and it is rebuilt"
        ) from None


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
        return True
    return False


def _end(server: "subprocess.Popen[bytes]") -> None:
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(server.pid)
        for process in (*parent.children(recursive=True), parent):
            with suppress(psutil.Error):
                process.send_signal(signal.SIGKILL)
    server.wait()
