"""Reports and the MLflow UI of sweep folders."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from accum import environment
from accum.errors import AccumError, InputError
from accum.progress import Progress
from accum.signals import Signals
from accum.tracking.folder import Folder
from accum.tracking.leaderboard import Leaderboard
from accum.tracking.mirror import mirror_locally

if TYPE_CHECKING:
    from accum.reporting.comparability import Compared

HOST = "127.0.0.1"


def report(*folders: str | PathLike[str], out: str | PathLike[str] | None = None) -> Path:
    """Write the report of one sweep, or the comparison of several, and return its path."""
    sweeps = [
        _opened(Folder(path)) for path in {Path(f).resolve(): Path(f) for f in folders}.values()
    ]
    if not sweeps:
        raise InputError("name at least one sweep folder")
    from accum.reporting.comparison import comparison_page
    from accum.reporting.outputs import sweep_page, write_records, write_report
    from accum.reporting.page import SIGNATURE, write_attachments, write_page

    folder, manifest, board, summary = sweeps[0]
    if out is None and len(sweeps) == 1:
        # A driver that was killed has left the records behind its results.
        with suppress(InputError), folder.driving():
            write_records(folder, manifest, board)
        write_report(folder, board, summary)
        return folder.shown / "report.html"
    path = Path("comparison.html" if out is None else out)
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; give the name of an HTML file")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if SIGNATURE.encode() not in file.read(500):
                raise InputError(f"{path} exists and is not an accum report; choose another --out")
    page = comparison_page(sweeps) if len(sweeps) > 1 else sweep_page(folder, board, summary)
    write_page(page, path)
    write_attachments(page, path.with_name(f"{path.stem}-files"))
    return path


def _opened(folder: Folder) -> "Compared":
    manifest = folder.manifest()
    from accum.reporting.comparability import Compared
    from accum.reporting.summary import summarise

    board = Leaderboard.of(manifest, folder.results())
    return Compared(folder, manifest, board, summarise(manifest, board))


def ui(folder: str | PathLike[str], port: int = 5000, progress: Progress | None = None) -> None:
    """Serve the MLflow UI of a sweep folder on loopback, until interrupted."""
    opened = Folder(Path(folder))
    finished = opened.manifest().finished
    if not 0 < port < 65536:
        raise InputError(f"--port must be between 1 and 65535, not {port}")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port}: {os.strerror(error.errno or 0)}; choose another --port"
        ) from None
    with Signals(), tempfile.TemporaryDirectory() as scratch:
        if not finished:  # a driver that was killed has left no figures
            report(folder)
        mirror_locally(opened)
        from accum.tracking.databases import latest_experiment, sqlite_url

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
                # From its home page, MLflow opens an experiment on an empty tab about traces.
                runs = f"experiments/{latest_experiment(opened.mlflow_db)}/runs"
                notice(f"The sweep's runs: {home}/#/{runs}?workflowType=machine_learning")
            server.wait()
        finally:
            _end(server)
    raise AccumError(f"the MLflow server ended with status {server.returncode}; see {opened.log}")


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
