"""A sweep's results as MLflow runs. Each write can be repeated, so a torn one is made whole."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run
from mlflow.store.db import utils

from accum.config.schema import Config, flatten
from accum.config.space import searched_keys
from accum.outcome import MEASURES, Outcome
from accum.tracking.folder import Folder
from accum.tracking.records import Result, experiment_of, resolved

LONGEST_VALUE = 5000
MOST_EXPERIMENTS = 100  # that Databricks takes in one search
UNSHOWN = ("format_version", "name", "search", "contents")
# These may change when a sweep resumes, and MLflow's params may not.
UNLOGGED = (
    "search.space", "search.cases", "search.trials", "search.race", "search.confirm", "name",
    "search.harm", "attack.options", "defence.options", "tracking.", "resources.", "data.path",
    "model.checkpoint",
)  # fmt: skip


def all_runs(client: MlflowClient, condition: str) -> Iterator[Run]:
    found = _pages(lambda token: client.search_experiments(page_token=token))
    return runs_in(client, [experiment.experiment_id for experiment in found], condition)


def runs_in(client: MlflowClient, experiments: list[str], condition: str) -> Iterator[Run]:
    for start in range(0, len(experiments), MOST_EXPERIMENTS):
        search = partial(client.search_runs, experiments[start : start + MOST_EXPERIMENTS])
        yield from _pages(lambda token: search(condition, page_token=token))  # noqa: B023


def open_client(uri: str) -> MlflowClient:
    with mock.patch.object(utils, "MAX_RETRY_COUNT", 1):  # or a database is tried for two minutes
        return MlflowClient(uri)


def _pages(fetch: Callable[[str | None], Any]) -> Iterator[Any]:
    token = None
    while True:
        page = fetch(token)
        yield from page
        if not (token := page.token):
            return


class RunWriter:
    def __init__(self, client: MlflowClient, folder: Folder, local: bool) -> None:
        self.client, self.folder, self.manifest = client, folder, folder.manifest()
        name, found = self._find(experiment_of(self.manifest.config))
        location = folder.artifacts.as_uri() if local else None
        self.experiment = found[-1] if found else client.create_experiment(name, location)
        former = [id for old in self.manifest.former_experiments for id in self._find(old)[1]]
        experiments = list(dict.fromkeys([self.experiment, *former]))
        runs = list(runs_in(client, experiments, f"tags.`accum.sweep` = '{self.manifest.id}'"))
        self.ids = {run.data.tags["accum.key"]: run.info.run_id for run in runs}
        self.logged = {run.info.run_id: set(run.data.params) for run in runs}
        self.done = {r.data.tags["accum.key"] for r in runs if r.info.status == "FINISHED"}
        self._failures = {
            run.data.tags["accum.key"]: run.info.end_time
            for run in runs
            if run.data.tags.get("accum.status") == "failed"
        }
        """When each ended. A trial that failed is never done, since it may be run again."""

    def _find(self, name: str) -> tuple[str, list[str]]:
        """The name to use, and the id if it exists. A deleted experiment keeps its name."""
        found = self.client.get_experiment_by_name(name)
        if found and found.lifecycle_stage != "active":
            name = f"{name} {self.manifest.id[:8]}"
            found = self.client.get_experiment_by_name(name)
        return name, [found.experiment_id] if found else []

    def write_result(self, result: Result) -> None:
        job, config, ended = result.job, self.manifest.config, int(result.finished * 1000)
        if job.key in self._failures:
            if not result.outcome and self._failures[job.key] == ended:
                return
            self.client.delete_run(self.ids.pop(job.key))
            del self._failures[job.key]
        tags = {f"accum.{name}": value for name, value in result.worker.items()}
        tags["accum.trial" if job.kind == "trial" else "accum.of_trial"] = str(job.trial)
        tags |= {"accum.seed": str(job.seed), "accum.case": job.case or ""}
        settings = job.config(config)
        tags["accum.params"] = json.dumps(job.settings(config, searched_keys(config)))
        if settings.attack.picks_its_moment:
            tags["accum.picks_its_moment"] = "true"
        tags["accum.status"] = "complete" if result.outcome else "failed"
        tags["accum.ending" if result.outcome else "accum.error"] = (
            result.outcome.ending if result.outcome else result.error or ""
        )
        values = _measures(result.outcome, config.search.metric) if result.outcome else ()
        run = self._open(job.key, job.kind, tags, result.started)
        self._log(run, list(values), _params(settings), result.finished)
        status = "FINISHED" if result.outcome else "FAILED"
        self.client.set_terminated(run, status, ended)
        if result.outcome:
            self.done.add(job.key)
        else:
            self._failures[job.key] = ended

    def write_summary(self, summary: dict[str, Any]) -> None:
        """One run for the whole sweep, with its report. Its metrics' step is the trial count."""
        run, step = (
            self._open("summary", "summary", {}, time.time()),
            sum(summary["trials"].values()),
        )
        self.client.set_terminated(run)
        values = flatten({key: value for key, value in summary.items() if key not in UNSHOWN})
        values = {key: value for key, value in values.items() if not isinstance(value, list | dict)}
        if ci95 := summary["confirmation"] and summary["confirmation"]["ci95"]:
            values |= {"confirmation.ci95_low": ci95[0], "confirmation.ci95_high": ci95[1]}
        numbers = [
            (key, float(value), step)
            for key, value in values.items()
            if isinstance(value, int | float) and ".params." not in key
        ]
        self._log(run, numbers, _params(self.manifest.config), time.time())
        # The metrics keep what an earlier winner had; this tag is replaced whole.
        short = {
            key: value[:300] if isinstance(value, str) else value for key, value in values.items()
        }
        self.client.set_tag(run, "accum.summary", json.dumps(short, ensure_ascii=False))
        self.client.set_tag(run, "accum.verdict", summary["verdict"][:LONGEST_VALUE])
        files = [self.folder.path / name for name in ("summary.json", "best.yaml", "report.html")]
        for file in [*files, *self.folder.path.glob("figures/*.png")]:
            if file.exists():
                self.client.log_artifact(run, str(file))

    def _open(self, key: str, kind: str, tags: dict[str, str], started: float) -> str:
        if key not in self.ids:
            config = self.manifest.config
            tags = tags | {
                "accum.sweep": self.manifest.id,
                "accum.name": config.name or "",
                "accum.key": key,
                "accum.kind": kind,
                "accum.data": config.data.source,
            }
            tags = {name: value[-LONGEST_VALUE:] for name, value in tags.items()}
            run = self.client.create_run(self.experiment, int(started * 1000), tags, key)
            self.ids[key] = run.info.run_id
        return self.ids[key]

    def _log(
        self, run: str, values: list[tuple[str, float, int]], params: list[Param], moment: float
    ) -> None:
        # A metric logged again merges with the first only if its timestamp is the same.
        metrics = [Metric(name, value, int(moment * 1000), step) for name, value, step in values]
        # A param cannot change, and an earlier release wrote some in another form.
        logged = self.logged.get(run, ())
        self.client.log_batch(run, metrics, [param for param in params if param.key not in logged])


def _params(config: Config) -> list[Param]:
    values = flatten(resolved(config).plain())
    values = {key: value for key, value in values.items() if not key.startswith(UNLOGGED)}
    values |= {"attack.options": config.attack.options, "defence.options": config.defence.options}
    return [
        Param(key, (value if isinstance(value, str) else json.dumps(value))[:LONGEST_VALUE])
        for key, value in values.items()
    ]


def _measures(outcome: Outcome, metric: str) -> Iterator[tuple[str, float, int]]:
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
