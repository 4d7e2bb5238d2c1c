"""Copies the results of a sweep or an audit to MLflow until its standard input closes."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from accum.errors import InputError
from accum.files import PARTIAL, write_atomically
from accum.redaction import RedactingFormatter
from accum.store import databases
from accum.store.folder import AuditFolder, Folder, open_folder, sweeps_of
from accum.tracking.mirror import MARKER, URI_VARIABLE, state

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from accum.tracking.runs import RunWriter

POLL_SECONDS, RETRY_SECONDS, ORPHAN_SECONDS, STALL_SECONDS = 2, 10, 3, 90
log = logging.getLogger("accum.mirror")


def longest_call() -> float:
    """The seconds that one request may take under the user's settings of MLflow."""
    try:
        retries, timeout, backoff = (
            float(os.environ.get(f"MLFLOW_HTTP_REQUEST_{name}", usual))
            for name, usual in (("MAX_RETRIES", 0), ("TIMEOUT", 8), ("BACKOFF_FACTOR", 2))
        )
    except ValueError:  # MLflow refuses these too, and its message goes to the log
        return 0.0
    return (retries + 1) * timeout + retries * min(120, backoff * 2 ** min(retries, 10))


class Copier:
    def __init__(self, folder: Folder, uri: str | None) -> None:
        self.folder, self.uri = folder, uri
        self.last_pass, self.stopping = threading.Event(), threading.Event()
        self.writing, self.moved = False, time.monotonic()

    def watch_driver(self) -> None:
        """If the input closes with nothing written to it, the driver was killed."""
        driver, asked = os.getppid(), os.read(0, 64)
        self.last_pass.set()
        self.moved = time.monotonic()
        stall = STALL_SECONDS + longest_call()
        while asked and os.getppid() == driver and time.monotonic() - self.moved < stall:
            time.sleep(0.5)
        self.stopping.set()
        time.sleep(ORPHAN_SECONDS)
        os._exit(1)

    def on_sigterm(self, *_: object) -> None:
        self.stopping.set()
        if not self.writing:
            os._exit(1)

    def run(self) -> bool:
        while not self.stopping.is_set():
            was_last = self.last_pass.is_set()
            try:
                return self._follow()
            except Exception as error:
                log.warning("MLflow did not take the runs: %s: %s", type(error).__name__, error)
            if was_last:
                break
            self.last_pass.wait(RETRY_SECONDS)
        return False

    def _follow(self) -> bool:
        from accum.tracking.runs import open_client

        logging.getLogger("mlflow").handlers.clear()
        logging.getLogger("mlflow").propagate = True
        folder = self.folder
        if not self.uri:
            for scratch in folder.path.glob(f".mlflow.db.*{PARTIAL}"):
                scratch.unlink()
            if not databases.is_sound(folder.mlflow_db):
                databases.create_mlflow_db(folder.mlflow_db)
            databases.relocate_artifacts(folder.mlflow_db, folder.artifacts)
            os.chdir(folder.path)
        client = open_client(self.uri or "sqlite:///mlflow.db")
        writers: dict[str, RunWriter] = {}
        while True:
            last = self.last_pass.wait(POLL_SECONDS)
            reached = state(folder, self.uri) if last else ""
            whole = True
            for sweep in sweeps_of(folder):
                try:
                    self._copy(self._writer(client, sweep, writers), last)
                except InputError as error:  # a damaged file must not hold up the other sweeps
                    whole = False
                    if last:
                        log.warning("MLflow did not get every run: %s", error)
                if self.stopping.is_set():
                    return False
            if last:
                self.writing = True
                self._conclude(client, list(writers.values()))
                if whole:
                    write_atomically(folder.path / MARKER, reached)
                return whole

    def _writer(
        self, client: "MlflowClient", sweep: Folder, writers: dict[str, "RunWriter"]
    ) -> "RunWriter":
        """An audit may extend a sweep, or begin it again under a new id, while this runs."""
        from accum.tracking.migrations import mend_runs
        from accum.tracking.runs import RunWriter

        folder, manifest, name = self.folder, sweep.manifest(), sweep.path.name
        known = writers[name].manifest if name in writers else None
        if not known or (known.id, known.config) != (manifest.id, manifest.config):
            audit = folder.plan() if isinstance(folder, AuditFolder) else None
            writer = RunWriter(client, sweep, None if self.uri else folder, audit)
            for _ in mend_runs(writer):
                self.moved = time.monotonic()
            writers[name] = writer
        return writers[name]

    def _copy(self, writer: "RunWriter", last: bool) -> None:
        sweep = writer.folder
        for key in sweep.result_keys():
            if self.stopping.is_set():
                return
            if key not in writer.done:
                with self._whole_run():
                    writer.write_result(sweep.result(key))
        if last and (summary := sweep.summary()):
            with self._whole_run():
                writer.write_summary(summary)

    @contextmanager
    def _whole_run(self) -> Iterator[None]:
        self.writing = True
        try:
            yield
        finally:
            self.writing, self.moved = False, time.monotonic()

    def _conclude(self, client: "MlflowClient", writers: list["RunWriter"]) -> None:
        from accum.tracking.views import share_winners

        if isinstance(self.folder, AuditFolder):
            from accum.auditing.summary import read_audit
            from accum.tracking.audit_runs import AuditWriter

            if result := read_audit(self.folder):
                sweeps = [writer.manifest for writer in writers]
                AuditWriter(client, self.folder, sweeps, local=not self.uri).write(result)
        if self.uri and writers:
            share_winners(client, writers[0].experiment)


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(RedactingFormatter())
    logging.basicConfig(handlers=[handler])
    folder = open_folder(Path(sys.argv[1]))
    copier = Copier(folder, os.environ.pop(URI_VARIABLE))
    signal.signal(signal.SIGTERM, copier.on_sigterm)
    threading.Thread(target=copier.watch_driver, daemon=True).start()
    with folder.mirror_lock():
        arrived = copier.run()
    os._exit(0 if arrived else 1)


if __name__ == "__main__":
    main()
