"""SQLite files for Optuna and MLflow."""

import shutil
import sqlite3
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from sqlalchemy import URL, make_url

from accum.files import cache_dir, cache_folder, lock_at, replacing, why_no_locks

ENGINES = ("sqlite", "postgresql", "mysql", "mssql")  # that MLflow opens with no server between


def sqlite_url(path: Path) -> str:
    return URL.create("sqlite", database=str(path)).render_as_string()


def artifacts_for(uri: str) -> str | None:
    """Where a new experiment under ``tracking.uri`` keeps its files; None if a server decides.

    For a database MLflow would choose ``mlruns`` in the working directory.
    """
    engine = uri.partition(":")[0].partition("+")[0]
    if engine not in ENGINES:
        return None
    if engine == "sqlite" and (file := make_url(uri).database):
        return (Path(file).absolute().parent / "mlflow-artifacts").as_uri()
    return (cache_dir() / "mlflow" / "artifacts").as_uri()


def opened(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(path, timeout=30))


def is_sound(path: Path) -> bool:
    """Whether the file is a database with tables. Opening it also rolls back a torn write."""
    if not path.exists():
        return False
    try:
        with opened(path) as database:
            (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
            return tables > 0 and database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        return False


def set_aside(path: Path) -> None:
    """Keep a damaged database under another name. Its contents are rebuilt from the results."""
    if path.exists():
        path.replace(path.with_name(f"{path.name}.damaged"))
    path.with_name(f"{path.name}-journal").unlink(missing_ok=True)


def create_mlflow_db(path: Path) -> None:
    """Copy an empty database from the cache: MLflow needs seconds to make one, in many steps."""
    template = cache_folder("mlflow") / f"empty-{version('mlflow')}.db"
    if why_no_locks(template.parent):  # SQLite cannot work in this cache
        template = path.with_name(f".{template.name}")
    with lock_at(template.with_suffix(".lock")):
        if not is_sound(template):
            from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

            with replacing(template) as scratch:
                SqlAlchemyStore(sqlite_url(scratch), template.parent.as_uri()).engine.dispose()
    set_aside(path)
    with replacing(path) as scratch:
        shutil.copyfile(template, scratch)


def relocate_artifacts(path: Path, root: Path) -> None:
    """MLflow stores absolute paths, which are wrong once the folder has moved."""
    with opened(path) as database, database:
        location = [root.as_uri()]
        database.execute("UPDATE experiments SET artifact_location = ?", location)
        database.execute(
            "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts'", location
        )
