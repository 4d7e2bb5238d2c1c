"""Ways to look at results: a report, a comparison of sweeps, and the MLflow UI."""

import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import psutil
from sqlalchemy.exc import SQLAlchemyError

from accum.auditing.page import write_audit_report
from accum.auditing.summary import read_audit
from accum.environment import MLFLOW, environment, mlflow_settings
from accum.errors import AccumError, InputError
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.summary import summarise
from accum.progress import Progress, usual_progress
from accum.reporting.comparison import Compared, comparison_page
from accum.reporting.outputs import sweep_page, write_records, write_report
from accum.reporting.page import SIGNATURE, write_attachments, write_page
from accum.signals import Signals
from accum.store.databases import sqlite_url
from accum.store.folder import AuditFolder, Folder, is_audit, open_folder, sweeps_of
from accum.tracking.merging import merge
from accum.tracking.mirror import mirror_locally

HOST = "127.0.0.1"


def report(*folders: str | PathLike[str], out: str | PathLike[str] | None = None) -> Path:
    """Write the report of one sweep or audit, or the comparison of several sweeps.

    Args:
        folders: The folder of one sweep or audit, or those of several sweeps.
        out: The HTML file to write; not for an audit. Default: ``report.html`` in the folder, or
            ``comparison.html``.

    Returns:
        The path of that file.

    Example:
        >>> accum.report("runs/none", "runs/median", out="median.html")
    """
    paths = {Path(f).resolve(): Path(f) for f in folders}.values()
    if audit := next(filter(is_audit, paths), None):
        if len(paths) > 1:
            raise InputError(
                f"{audit} is an audit, and only sweeps can be compared; name the folders of its "
                "defences instead"
            )
        if out is not None:
            raise InputError("--out: an audit's report stays in its folder, beside its sweeps")
        return _report_audit(AuditFolder(audit))
    sweeps = [_opened(Folder(path)) for path in paths]
    if not sweeps:
        raise InputError("name at least one sweep folder")
    folder, manifest, board, summary = sweeps[0]
    if out is None and len(sweeps) == 1:
        # If a driver was killed, the summary is older than the results.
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


def _report_audit(folder: AuditFolder) -> Path:
    if not (result := read_audit(folder)):
        raise InputError(
            f"{folder.summary_file} is missing or damaged; the same `accum audit` command writes it"
        )
    write_audit_report(folder, result)
    return folder.shown / "report.html"


def _opened(folder: Folder) -> Compared:
    manifest = folder.manifest()
    board = board_of(manifest, folder.results())
    return Compared(folder, manifest, board, summarise(manifest, board))


def ui(
    folder: str | PathLike[str] | Sequence[str | PathLike[str]],
    port: int = 5000,
    progress: Progress | None = None,
) -> None:
    """Serve the MLflow UI of one or more sweeps and audits on loopback, until interrupted.

    Args:
        folder: The folder of a sweep or an audit, or a list of such folders to compare.
        port: The port on 127.0.0.1.
        progress: Receives the UI's links as notices.

    Example:
        >>> accum.ui("runs/demo", port=5001)
        >>> accum.ui(["runs/none", "runs/median"])
    """
    given = [folder] if isinstance(folder, str | PathLike) else folder
    folders = [open_folder(path) for path in {Path(f).resolve(): Path(f) for f in given}.values()]
    if not folders:
        raise InputError("name at least one folder of a sweep or an audit")
    unfinished = [s for opened in folders for s in sweeps_of(opened) if not s.manifest().finished]
    if not isinstance(port, int):
        raise InputError(f"the port must be a number, not {port}; give several folders as a list")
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
        for opened in folders:
            mirror_locally(opened)
        first = folders[0]
        store = Path(scratch, "mlflow.db") if len(folders) > 1 else first.mlflow_db
        pages = _pages(store, folders)
        command = [sys.executable, "-P", "-m", "mlflow", "server"]
        command += ["--host", HOST, "--port", str(port)]
        command += ["--backend-store-uri", sqlite_url(store), "--workers", "1"]
        command += ["--no-serve-artifacts", "--default-artifact-root", first.artifacts.as_uri()]
        settings = os.environ | MLFLOW | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        with first.log.open("ab") as log:
            server = subprocess.Popen(command, cwd=scratch, env=settings, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.3)
            if server.poll() is None:
                home, notice = f"http://{HOST}:{port}", (progress or usual_progress()).notice
                notice(f"The MLflow UI is at {home}. Ctrl-C ends it.")
                for title, page in pages.items():
                    notice(f"{title}: {home}/#/{page}")
            server.wait()
        finally:
            _end(server)
    raise AccumError(f"the MLflow server ended with status {server.returncode}; see {first.log}")


def _pages(store: Path, folders: list[Folder]) -> dict[str, str]:
    with environment(mlflow_settings()):
        from mlflow.exceptions import MlflowException

        from accum.tracking.views import save_views

    try:
        if len(folders) > 1:
            merge(folders, store)
        return save_views(store, folders)
    except (sqlite3.Error, SQLAlchemyError, MlflowException) as error:
        stores = " or ".join(str(folder.mlflow_db) for folder in folders)
        raise AccumError(
            f"cannot use {stores}: {error}; if it is damaged, delete it and it is rebuilt"
        ) from None


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port), timeout=1):
        return True
    return False


def _end(server: "subprocess.Popen[bytes]") -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(server.pid)
        for process in (*parent.children(recursive=True), parent):
            with suppress(psutil.Error):
                process.kill()
    server.wait()
