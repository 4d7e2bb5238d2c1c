"""An audit's result as MLflow runs: one for each defence's verdict, and one with the report."""

import time
from collections.abc import Sequence
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric

from accum.auditing.columns import logged
from accum.auditing.summary import Audit
from accum.config.schema import flatten
from accum.store.folder import AuditFolder
from accum.store.records import Manifest
from accum.tracking.migrations import add_origin
from accum.tracking.runs import (
    LONGEST_NAME,
    LONGEST_VALUE,
    as_tag,
    dataset_of,
    experiments_for,
    log_files,
    origin_of,
    runs_in,
)

UNSHOWN = {"format_version", "name", "defences", "control", "seeds", "command", "recommendation"}


class AuditWriter:
    def __init__(
        self, client: MlflowClient, folder: AuditFolder, sweeps: Sequence[Manifest], local: bool
    ) -> None:
        self.client, self.folder, self.audit = client, folder, folder.plan()
        self.datasets = [dataset_of(manifest) for manifest in sweeps[:1]]
        store = folder if local else None
        experiments = experiments_for(client, self.audit.experiment, self.audit.id, store, sweeps)
        self.experiment = experiments[0]
        self.origin = "" if local else origin_of(folder.path, self.audit.id)
        self.runs = {
            run.data.tags["accum.key"]: run
            for kind in ("audit", "defence")
            for run in runs_in(
                client,
                experiments,
                f"tags.`accum.audit` = '{self.audit.id}' and tags.`accum.kind` = '{kind}'",
            )
        }

    def write(self, result: Audit) -> None:
        shared = flatten(result.model_dump(exclude=UNSHOWN))
        verdicts = {f"defence-{entry.folder}": entry for entry in result.defences}
        for key in self.runs.keys() - {"audit", *verdicts}:
            self.client.delete_run(self.runs.pop(key).info.run_id)
        for place, (key, entry) in enumerate(verdicts.items()):
            tags = {"accum.kind": "defence", "accum.defence": entry.name}
            tags |= {"accum.outcome": entry.outcome, "accum.attack": entry.attack or ""}
            tags |= {"accum.verdict": entry.reason, "accum.place": str(place)}
            tags |= {"accum.outcome_own": entry.own.outcome} if entry.own else {}
            tags["accum.audit_summary"] = as_tag(shared)
            self._put(key, f"{entry.name}: {entry.outcome}", tags, logged(entry))
        tags = {"accum.kind": "audit", "accum.verdict": result.recommendation}
        run = self._put("audit", "audit", tags, shared)
        log_files(self.client, run, self.folder, self.folder.summary_file.name, "report.html")

    def _put(self, key: str, name: str, tags: dict[str, str], values: dict[str, Any]) -> str:
        """A run whose values have changed is replaced, since MLflow cannot take a metric back."""
        tags = tags | self.audit.tags | {"accum.key": key}
        tags = {tag: text[:LONGEST_VALUE] for tag, text in tags.items()}
        # One tag is too short for both attackers' values.
        own = {key: value for key, value in values.items() if key.startswith("own.")}
        tags["accum.summary"] = as_tag({k: v for k, v in values.items() if k not in own})
        tags |= {"accum.summary_own": as_tag(own)} if own else {}
        if old := self.runs.get(key):
            if old.info.status == "FINISHED" and tags.items() <= old.data.tags.items():
                add_origin(self.client, old, self.origin)
                return str(old.info.run_id)
            self.client.delete_run(old.info.run_id)
        now = int(time.time() * 1000)
        run: str = self.client.create_run(
            self.experiment, now, tags, (self.origin + name)[:LONGEST_NAME]
        ).info.run_id
        numbers = {k: v for k, v in values.items() if isinstance(v, int | float)}
        self.client.log_batch(run, [Metric(k, float(v), now, 0) for k, v in numbers.items()])
        if self.datasets:
            self.client.log_inputs(run, self.datasets)
        self.client.set_terminated(run)
        return run
