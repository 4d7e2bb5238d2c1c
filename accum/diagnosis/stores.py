"""Tries the folders and databases to which a sweep writes."""

import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import optuna

from accum.config.search import TrackingConfig
from accum.diagnosis.checks import Check, in_short
from accum.environment import environment, mlflow_settings
from accum.files import cache_dir, why_no_locks
from accum.redaction import redact
from accum.search.study import open_storage
from accum.store import databases
from accum.store.folder import Folder

EXPERIMENT = "accum-doctor"


def store_checks(tracking: TrackingConfig, out: Path) -> Iterator[Check]:
    url, uri = tracking.optuna_url, tracking.mlflow_uri
    yield _attempt(str(cache_dir()), "the cache", _try_cache, "Set ACCUM_CACHE to another folder.")
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".accum-doctor-", dir=Folder(out).nearest)
    except OSError as error:
        yield Check(str(out), "the folder", f"{error.strerror}", "Choose another --out.")
        return
    with scratch as name:
        folder = Folder(Path(name))
        if (reason := why_no_locks(folder.path)) is None:
            yield Check(str(out), "file locks", "work")
        else:
            remedy = (
                "SQLite needs locks. Use a local disk, or set tracking.storage and tracking.uri "
                "to servers."
            )
            yield Check(str(out), "file locks", f"none ({reason})", None if url and uri else remedy)
        if url or not reason:
            remedy = "Check tracking.storage (or ACCUM_STORAGE), and that its database is up."
            yield _attempt(url or "optuna.db", "Optuna", lambda: _try_optuna(folder, url), remedy)
        if uri or not reason:
            remedy = "Check tracking.uri (or MLFLOW_TRACKING_URI), and that its server is up."
            yield _attempt(uri or "mlflow.db", "MLflow", lambda: _try_mlflow(folder, uri), remedy)


def _attempt(where: str, what: str, action: Callable[[], str], remedy: str) -> Check:
    try:
        return Check(redact(where), what, action())
    except Exception as error:
        return Check(redact(where), what, in_short(error), remedy)


def _try_cache() -> str:
    cache_dir().mkdir(parents=True, exist_ok=True)
    unlocked = why_no_locks(cache_dir())
    return "has no locks, so two sweeps may train the same model" if unlocked else "can be written"


def _try_optuna(folder: Folder, url: str | None) -> str:
    storage, name = open_storage(folder, url), f"{EXPERIMENT}-{uuid.uuid4().hex}"
    try:
        study = optuna.create_study(storage=storage, study_name=name)
        study.tell(study.ask(), 0.0)
        optuna.delete_study(study_name=name, storage=storage)
    finally:
        storage.engine.dispose()
    return "took a trial"


def _try_mlflow(folder: Folder, uri: str | None) -> str:
    with environment(mlflow_settings()):
        from accum.tracking.runs import experiments_for, open_client

        if not uri:
            databases.create_mlflow_db(folder.mlflow_db)
        client = open_client(uri or databases.sqlite_url(folder.mlflow_db))
        (experiment,) = experiments_for(
            client, EXPERIMENT, uuid.uuid4().hex, None if uri else folder, []
        )
        run = client.create_run(experiment).info.run_id
        client.log_metric(run, "check", 1)
        client.log_text(run, "accum doctor", "check.txt")
        client.set_terminated(run)
        client.delete_run(run)
    return "took a run and a file"
