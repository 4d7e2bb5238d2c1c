"""Mends what earlier releases left in MLflow. A change here raises ``mirror.LAYOUT``.

``store/migrations.py`` does the same for a folder's own files.
"""

from collections.abc import Iterator

from mlflow import MlflowClient
from mlflow.entities import Run

from accum.config.space import STEPS
from accum.tracking.runs import LONGEST_NAME, RunWriter, config_at_best


def mend_runs(writer: RunWriter) -> Iterator[str]:
    """Mend the runs of a store that was just opened. It yields each run's key as a sign of
    progress, since a large store takes a while."""
    folder, client, keys = writer.folder, writer.client, set(writer.folder.result_keys())
    for run in writer.found:
        key = run.data.tags["accum.key"]
        if key in keys and _has_other_steps(run, writer):
            writer.discard(key)
        elif key in keys and key == run.info.run_name:
            name = writer.run_name(folder.result(key).job)
            # The name goes last, so that a run which is left half done is found again.
            client.log_inputs(run.info.run_id, [writer.dataset])
            client.set_tag(run.info.run_id, "mlflow.runName", name)
        else:
            add_origin(client, run, writer.origin)
        yield key


def _has_other_steps(run: Run, writer: RunWriter) -> bool:
    """Whether its params are those of its last point, and its best is an earlier one."""
    steps, best = run.data.params.get(STEPS), run.data.metrics.get("best_step")
    if steps is None or best in (None, int(steps)):
        return False
    result = writer.folder.result(run.data.tags["accum.key"])
    return config_at_best(result, writer.manifest.config).attack.steps != int(steps)


def add_origin(client: MlflowClient, run: Run, origin: str) -> None:
    """Only the id is looked for, since the folder may have been renamed."""
    if origin.rpartition(" (")[2] not in run.info.run_name:
        name = origin + run.info.run_name
        client.set_tag(run.info.run_id, "mlflow.runName", name[:LONGEST_NAME])
