"""The runs of several folders in one MLflow database. Their rows are copied in SQL, because
logging them again would take minutes. Their artifacts stay in the folders."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from accum.store import databases
from accum.store.folder import Folder

EXPERIMENT = 1
# A copy of a folder has the same ids, so each id begins with its folder's number.
NEW_ID = "printf('%04x', :number) || substr({}, 5)"
ACTIVE = "{} IN (SELECT run_uuid FROM source.runs WHERE lifecycle_stage = 'active')"
# The folders share a row for the same data set.
DATASET = (
    "(SELECT kept.dataset_uuid FROM main.datasets kept JOIN source.datasets own "
    "USING (name, digest) WHERE own.dataset_uuid = source_id)"
)


def merge(folders: Sequence[Folder], store: Path) -> None:
    """Make ``store``, with one experiment in which each run's name begins with its folder's."""
    databases.create_mlflow_db(store)
    names = Counter(folder.path.name for folder in folders)
    with databases.opened(store) as database:
        database.execute("PRAGMA synchronous = OFF")
        with database:
            database.execute(
                "INSERT INTO experiments (experiment_id, name, artifact_location, lifecycle_stage) "
                "VALUES (?, 'comparison', ?, 'active')",
                [EXPERIMENT, store.parent.as_uri()],
            )
        for number, folder in enumerate(folders):
            label = folder.path.name if names[folder.path.name] == 1 else str(folder.shown)
            database.execute("ATTACH ? AS source", [str(folder.mlflow_db)])
            with database:
                _add(database, {"number": number, "label": label})
            database.execute("DETACH source")


def _add(database: sqlite3.Connection, folder: dict[str, object]) -> None:
    def copy(table: str, run: str | None, **changed: str) -> None:
        """``run`` is the column with a run's id, and ``changed`` has other columns' new values."""
        changed |= {run: NEW_ID.format(run)} if run else {}
        columns = [row[1] for row in database.execute(f"PRAGMA source.table_info({table})")]
        values = ", ".join(changed.get(column, column) for column in columns)
        database.execute(
            f"INSERT OR IGNORE INTO main.{table} ({', '.join(columns)}) "
            f"SELECT {values} FROM source.{table} WHERE {ACTIVE.format(run) if run else 1}",
            folder,
        )

    copy("runs", "run_uuid", experiment_id=str(EXPERIMENT), name=":label || ', ' || name")
    copy("tags", "run_uuid", value="iif(key = 'mlflow.runName', :label || ', ' || value, value)")
    for table in ("params", "metrics", "latest_metrics"):
        copy(table, "run_uuid")
    copy("datasets", None, experiment_id=str(EXPERIMENT))
    copy("inputs", "destination_id", source_id=DATASET)
    database.execute(
        "INSERT OR IGNORE INTO main.tags (key, value, run_uuid) "
        "SELECT 'accum.folder', :label, run_uuid FROM main.runs",
        folder,
    )
