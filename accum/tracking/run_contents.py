"""What an MLflow run shows of a result: its name, its data set, its params and its metrics."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from mlflow.entities import Dataset, DatasetInput, Param

from accum.config.schema import Config, flatten
from accum.evaluation.breaks import fresh_seeds, repeat_seeds
from accum.outcome import MEASURES, Outcome
from accum.store.records import Job, Manifest, resolved

LONGEST_VALUE, LONGEST_NAME = 5000, 250
# These may change when a sweep resumes, and MLflow's params may not.
UNLOGGED = (
    "search.space", "search.cases", "search.trials", "search.race", "search.confirm", "name",
    "search.harm", "attack.options", "defence.options", "tracking.", "resources.", "data.path",
    "model.checkpoint", "search.stop_at", "search.settle_at", "search.fewest_clients",
)  # fmt: skip


def name_of(job: Job, sweep: Config) -> str:
    if job.kind == "trial":
        return f"trial {job.trial}: {job.case or job.config(sweep).attack.source}"
    if job.kind == "winner":
        return f"baselines of trial {job.trial}"
    if job.kind == "clients":
        malicious = job.params["federation.malicious"]
        return f"trial {job.trial} with {malicious} malicious, on seed {job.seed}"
    seeds = repeat_seeds(sweep) if job.kind == "repeat" else fresh_seeds(sweep, job.kind)
    if job.seed not in seeds:  # the sweep has since been given fewer seeds
        return f"{job.kind} of trial {job.trial} on seed {job.seed}"
    return f"{job.kind} {seeds.index(job.seed) + 1} of trial {job.trial}"


def dataset_of(manifest: Manifest) -> DatasetInput:
    """Its digest follows the data's content, so two files of one name are told apart."""
    data, contents = manifest.config.data, manifest.contents
    digest = hashlib.sha256(ascii(manifest.fingerprints.get("data")).encode()).hexdigest()[:8]
    kind, source = ("local", json.dumps({"uri": data.path})) if data.path else ("code", "{}")
    profile = json.dumps(contents.sizes.model_dump()) if contents else None
    name = (PurePath(data.source).name or data.source)[:LONGEST_NAME]
    return DatasetInput(Dataset(name, digest, kind, source, profile=profile))


def params_of(config: Config) -> list[Param]:
    values = flatten(resolved(config).plain())
    values = {key: value for key, value in values.items() if not key.startswith(UNLOGGED)}
    values |= {"attack.options": config.attack.options, "defence.options": config.defence.options}
    return [
        Param(key, (value if isinstance(value, str) else json.dumps(value))[:LONGEST_VALUE])
        for key, value in values.items()
    ]


def measures_of(outcome: Outcome, metric: str) -> Iterator[tuple[str, float, int]]:
    series: list[tuple[str, Any, int]] = [
        (name, getattr(point, name), point.step)
        for point in outcome.points
        for name in (*MEASURES, "feasible")
    ]
    series += [("monitor_accuracy", reading.accuracy, reading.step) for reading in outcome.readings]
    series += [("monitor_loss", reading.loss, reading.step) for reading in outcome.readings]
    series += [("alignment", value, step) for step, value in enumerate(outcome.alignment)]
    totals = outcome.model_dump(include={"accuracy_clean", "accuracy_floor", "alarms", "seconds"})
    if best := outcome.best(metric):
        totals |= {
            f"best_{name}": getattr(best, name) for name in (*MEASURES, "step", "poisoning_ratio")
        }
    totals["accuracy_unattacked"] = outcome.twin and outcome.twin.accuracy
    for block in filter(None, (outcome.baselines, outcome.detection)):
        totals |= flatten(block.model_dump())
    series += [(name, value, 0) for name, value in totals.items()]
    return ((name, float(value), step) for name, value, step in series if value is not None)
