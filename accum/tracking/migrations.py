"""What earlier releases left in MLflow: runs that are named by their key, and have no data set.

``store/migrations.py`` does the same for a folder's own files.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from accum.store import databases
from accum.store.folder import Folder
from accum.tracking.mirror import MARKER, mirror_locally

if TYPE_CHECKING:
    from accum.tracking.runs import RunWriter


def rename_runs(writer: "RunWriter") -> Iterator[str]:
    """Rename the runs of a store that was just opened. It yields each run's key as a sign of
    progress, since a large store takes a while."""
    keys = set(writer.folder.result_keys())
    for run in writer.found:
        if (key := run.data.tags["accum.key"]) == run.info.run_name and key in keys:
            name = writer.run_name(writer.folder.result(key).job)
            # The name goes last, so that a run which is left half done is found again.
            writer.client.log_inputs(run.info.run_id, [writer.dataset])
            writer.client.set_tag(run.info.run_id, "mlflow.runName", name)
            yield key


def migrate_locally(folder: Folder) -> None:
    """If the folder's ``mlflow.db`` has such runs, start the mirror even if no run is missing."""
    if has_former_names(folder.mlflow_db):
        (folder.path / MARKER).unlink(missing_ok=True)
        mirror_locally(folder)


def has_former_names(path: Path) -> bool:
    query = (
        "SELECT 1 FROM runs WHERE lifecycle_stage = 'active' AND name GLOB '*-[0-9]*' AND "
        "(run_uuid, name) IN (SELECT run_uuid, value FROM tags WHERE key = 'accum.key')"
    )
    with databases.opened(path) as database:
        return database.execute(query).fetchone() is not None
