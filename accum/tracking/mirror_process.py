"""Copies a sweep folder's results to MLflow until its standard input closes."""

import logging
import os
import signal
import sys
import threading
import time
from pathlib import Path

from accum.files import PARTIAL, write_atomically
from accum.redaction import RedactingFormatter
from accum.tracking import databases
from accum.tracking.folder import Folder
from accum.tracking.mirror import URI_VARIABLE, state

POLL_SECONDS, RETRY_SECONDS, ORPHAN_SECONDS, STALL_SECONDS = 2, 10, 3, 90
log = logging.getLogger("accum.mirror")


def longest_call() -> float:
    """The seconds that one request may take under the user's settings of MLflow."""
    try:
        retries, timeout, backoff = (
            float(os.environ.get(f"MLFLOW_HTTP_REQUEST_{name}", usual))
            for name, usual in (("MAX_RETRIES", 0), ("TIMEOUT", 8), ("BACKOFF_FACTOR", 2))
        )
    except ValueError:  # MLflow refuses these too, and its words go to the log
        return 0.0
    return (retries + 1) * timeout + retries * min(120, backoff * 2 ** min(retries, 10))


class Copier:
    def __init__(self, folder: Folder, uri: str | None) -> None:
        self.folder, self.uri = folder, uri
        self.last_pass, self.stopping = threading.Event(), threading.Event()
        self.writing, self.moved = False, time.monotonic()

    def watch_driver(self) -> None:
        """An input that closes with no word means that the driver was killed."""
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
        from accum.tracking.runs import RunWriter, open_client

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
        writer = RunWriter(client, folder, local=not self.uri)
        while True:
            last = self.last_pass.wait(POLL_SECONDS)
            reached = state(folder, self.uri) if last else ""
            for key in folder.result_keys():
                if self.stopping.is_set():
                    return False
                if key not in writer.done:
                    self.writing = True
                    writer.write_result(folder.result(key))
                    self.writing, self.moved = False, time.monotonic()
            if last:
                self.writing = True
                if summary := folder.summary():
                    writer.write_summary(summary)
                write_atomically(folder.path / ".mirrored", reached)
                return True


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(RedactingFormatter())
    logging.basicConfig(handlers=[handler])
    copier = Copier(Folder(Path(sys.argv[1])), os.environ.pop(URI_VARIABLE))
    signal.signal(signal.SIGTERM, copier.on_sigterm)
    threading.Thread(target=copier.watch_driver, daemon=True).start()
    with copier.folder.mirror_lock():
        arrived = copier.run()
    os._exit(0 if arrived else 1)


if __name__ == "__main__":
    main()
