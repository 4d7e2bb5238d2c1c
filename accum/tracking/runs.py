"""A sweep's results as MLflow runs. A write that was cut short can simply be repeated."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import Any
from unittest import mock

from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, Metric, Param, Run
from mlflow.store.db import utils

from accum.config.schema import Config, flatten
from accum.config.space import STEPS, searched_keys, why_unread
from accum.evaluation.breaks import fresh_seeds, repeat_seeds
from accum.evaluation.procedure.candidate import Candidate
from accum.outcome import MEASURES, Outcome
from accum.store.databases import artifacts_for
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Plan, Result, experiment_of, resolved

LONGEST_VALUE, LONGEST_NAME, LONGEST_FOLDER = 5000, 250, 60
# These may change when a sweep resumes, and MLflow's params may not.
UNLOGGED = (
    "search.space", "search.cases", "search.trials", "search.race", "search.confirm", "name",
    "search.harm", "attack.options", "defence.options", "tracking.", "resources.", "data.path",
    "model.checkpoint", "search.stop_at", "search.settle_at", "search.fewest_clients",
)  # fmt: skip
MOST_EXPERIMENTS = 100  # that Databricks takes in one search
UNSHOWN = ("format_version", "name", "search", "contents")
NAMES = {
    "winner": "baselines of trial {trial}",
    "clients": "trial {trial} with {malicious} malicious, on seed {seed}",
    "rival": "trial {trial} at full length, on seed {seed}",
    "watch": "trial {trial} read in every round, on seed {seed}",
    "price": "price on seed {seed}",
    "front": "trial {trial} with {steps} steps, for the front, on seed {seed}",
}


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


def experiments_for(
    client: MlflowClient, name: str, owner: str, store: Folder | None, sweeps: Sequence[Manifest]
) -> list[str]:
    """The id of the experiment to write to, and then of those that may hold earlier runs.

    ``owner`` is the id of the sweep or audit, and ``store`` the folder that keeps the artifacts.
    """

    def find(name: str) -> tuple[str, list[str]]:
        """The name to use, and the id if it exists. A deleted experiment keeps its name."""
        found = client.get_experiment_by_name(name)
        if found and found.lifecycle_stage != "active":
            name = f"{name} {owner[:8]}"
            found = client.get_experiment_by_name(name)
        return name, [found.experiment_id] if found else []

    others = {old for s in sweeps for old in (experiment_of(s.config), *s.former_experiments)}
    former = [id for old in sorted(others - {name}) for id in find(old)[1]]
    name, found = find(name)
    location = store.artifacts.as_uri() if store else artifacts_for(client.tracking_uri)
    return list(dict.fromkeys([*(found or [client.create_experiment(name, location)]), *former]))


def log_files(client: MlflowClient, run: str, folder: Folder, *names: str) -> None:
    """Log the folder's figures, and those of the named files that exist."""
    for file in [*(folder.path / name for name in names), *folder.path.glob("figures/*.png")]:
        if file.exists():
            client.log_artifact(run, str(file))


def as_tag(values: dict[str, Any], longest_text: int = 400) -> str:
    short = {k: v[:longest_text] if isinstance(v, str) else v for k, v in values.items()}
    return json.dumps(short, ensure_ascii=False)


def origin_of(folder: Path, owner: str) -> str:
    """How a run's name begins in a shared store, where two users' folders may have one name."""
    return f"{folder.resolve().name[:LONGEST_FOLDER]} ({owner[:6]}), "


def name_of(job: Job, sweep: Config) -> str:
    if job.kind == "trial":
        return f"trial {job.trial}: {job.case or job.config(sweep).attack.source}"
    numbered = {"repeat": repeat_seeds(sweep), "confirmation": fresh_seeds(sweep, "confirmation")}
    if job.seed in (seeds := numbered.get(job.kind, [])):
        return f"{job.kind} {seeds.index(job.seed) + 1} of trial {job.trial}"
    return NAMES.get(job.kind, "{kind} of trial {trial} on seed {seed}").format(
        **dict(job), malicious=job.params.get("federation.malicious"), steps=job.params.get(STEPS)
    )


def config_at_best(result: Result, sweep: Config) -> Config:
    """The job's config, changed so that it ends at its best point, as a winner's does."""
    job, outcome = result.job, result.outcome
    if outcome and (best := outcome.best(sweep.search.metric)):
        job = job.model_copy(update={"params": Candidate(sweep, job, outcome, best).params})
    return job.config(sweep)


def dataset_of(manifest: Manifest) -> DatasetInput:
    """Its digest follows the data's content, so two files of one name are told apart."""
    data, contents = manifest.config.data, manifest.contents
    digest = hashlib.sha256(ascii(manifest.fingerprints.get("data")).encode()).hexdigest()[:8]
    kind, source = ("local", json.dumps({"uri": data.path})) if data.path else ("code", "{}")
    profile = json.dumps(contents.sizes.model_dump()) if contents else None
    name = (PurePath(data.source).name or data.source)[:LONGEST_NAME]
    return DatasetInput(Dataset(name, digest, kind, source, profile=profile))


def params_of(config: Config) -> dict[str, str]:
    values = flatten(resolved(config).plain())
    values = {key: value for key, value in values.items() if not key.startswith(UNLOGGED)}
    values |= {"attack.options": config.attack.options, "defence.options": config.defence.options}
    return {
        key: (value if isinstance(value, str) else json.dumps(value))[:LONGEST_VALUE]
        for key, value in values.items()
    }


def winners_params(best: dict[str, Any] | None, sweep: Config) -> dict[str, str]:
    """Without the searched keys that the winner does not read, which would show a default."""
    config = sweep.updated(best["params"]) if best else sweep
    unread = {key for key in searched_keys(sweep) if not best or why_unread(config, key)}
    return {key: value for key, value in params_of(config).items() if key not in unread}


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


class RunWriter:
    """``store`` is the folder that keeps the artifacts, or None under ``tracking.uri``."""

    def __init__(
        self, client: MlflowClient, folder: Folder, store: Folder | None, audit: Plan | None = None
    ) -> None:
        self.client, self.folder, self.manifest = client, folder, folder.manifest()
        config, self.dataset = self.manifest.config, dataset_of(self.manifest)
        name = audit.experiment if audit else experiment_of(config)
        owner = (audit or self.manifest).id
        experiments = experiments_for(client, name, owner, store, [self.manifest])
        self.experiment, self._prefix, self._tags = experiments[0], "", {}
        path = folder.path.parent if audit else folder.path
        self.origin = "" if store else origin_of(path, owner)
        if audit:
            defence = audit.defence_of(config)
            self._prefix, self._tags = f"{defence}, ", audit.tags | {"accum.defence": defence}
        runs = list(runs_in(client, experiments, f"tags.`accum.sweep` = '{self.manifest.id}'"))
        self.found = runs
        """The sweep's runs as they were when the store was opened."""
        self.ids = {run.data.tags["accum.key"]: run.info.run_id for run in runs}
        self.logged = {run.info.run_id: set(run.data.params) for run in runs}
        self.done = {r.data.tags["accum.key"] for r in runs if r.info.status == "FINISHED"}
        self._failures = {
            run.data.tags["accum.key"]: run.info.end_time
            for run in runs
            if run.data.tags.get("accum.status") == "failed"
        }
        """When each failed run ended. Such a run is never done, since its trial may run again."""

    def write_result(self, result: Result) -> None:
        job, config, ended = result.job, self.manifest.config, int(result.finished * 1000)
        if job.key in self._failures:
            if not result.outcome and self._failures[job.key] == ended:
                return
            self.discard(job.key)
            del self._failures[job.key]
        tags = {f"accum.{key}": value for key, value in result.worker.items()}
        tags["accum.trial" if job.kind == "trial" else "accum.of_trial"] = str(job.trial)
        tags |= {"accum.seed": str(job.seed), "accum.case": job.case or ""}
        tags["accum.params"] = json.dumps(job.settings(config, searched_keys(config)))
        if job.config(config).attack.picks_its_moment:
            tags["accum.picks_its_moment"] = "true"
        tags["accum.status"] = "complete" if result.outcome else "failed"
        tags["accum.ending" if result.outcome else "accum.error"] = (
            result.outcome.ending if result.outcome else result.error or ""
        )
        values = measures_of(result.outcome, config.search.metric) if result.outcome else ()
        run = self._open(job.key, job.kind, self.run_name(job), tags, result.started)
        self._log(run, list(values), params_of(config_at_best(result, config)), result.finished)
        status = "FINISHED" if result.outcome else "FAILED"
        self.client.set_terminated(run, status, ended)
        if result.outcome:
            self.done.add(job.key)
        else:
            self._failures[job.key] = ended

    def write_summary(self, summary: dict[str, Any]) -> None:
        """One run for the whole sweep, with the winner's settings and the report. It is replaced
        when it changes, since MLflow can neither change a param nor take a metric back.

        ``summary`` is ``summary.json`` as stored, which is copied key by key whatever wrote it.
        """
        values = flatten({key: value for key, value in summary.items() if key not in UNSHOWN})
        values = {key: value for key, value in values.items() if not isinstance(value, list | dict)}
        if ci95 := summary["confirmation"] and summary["confirmation"]["ci95"]:
            values |= {"confirmation.ci95_low": ci95[0], "confirmation.ci95_high": ci95[1]}
        numbers = [
            (key, float(value), 0)
            for key, value in values.items()
            if isinstance(value, int | float) and ".params." not in key
        ]
        tag = as_tag(values, longest_text=300)
        params = winners_params(summary["best"], self.manifest.config)
        if "summary" in self.ids:
            old = self.client.get_run(self.ids["summary"]).data
            if (old.tags.get("accum.summary"), old.params) != (tag, params):
                self.discard("summary")
        is_new = "summary" not in self.ids
        run = self._open("summary", "summary", self._named("summary"), {}, time.time())
        self.client.set_terminated(run)
        if is_new:
            self._log(run, numbers, params, time.time())
            self.client.set_tag(run, "accum.summary", tag)
        self.client.set_tag(run, "accum.verdict", summary["verdict"][:LONGEST_VALUE])
        log_files(self.client, run, self.folder, "summary.json", "best.yaml", "report.html")

    def discard(self, key: str) -> None:
        """Delete a run, so that it is written again."""
        self.client.delete_run(self.ids.pop(key))
        self.done.discard(key)

    def run_name(self, job: Job) -> str:
        return self._named(name_of(job, self.manifest.config))

    def _named(self, name: str) -> str:
        return (self.origin + self._prefix + name)[:LONGEST_NAME]

    def _open(self, key: str, kind: str, name: str, tags: dict[str, str], started: float) -> str:
        if key not in self.ids:
            config = self.manifest.config
            own = {
                "accum.sweep": self.manifest.id,
                "accum.name": config.name or "",
                "accum.key": key,
                "accum.kind": kind,
                "accum.data": config.data.source,
            }
            tags = {tag: value[-LONGEST_VALUE:] for tag, value in (tags | self._tags | own).items()}
            run = self.client.create_run(self.experiment, int(started * 1000), tags, name)
            self.ids[key] = run.info.run_id
        self.client.log_inputs(self.ids[key], [self.dataset])
        return self.ids[key]

    def _log(
        self, run: str, values: list[tuple[str, float, int]], params: dict[str, str], moment: float
    ) -> None:
        # A metric logged again merges with the first only if its timestamp is the same.
        metrics = [Metric(name, value, int(moment * 1000), step) for name, value, step in values]
        # A param cannot change, and an earlier release wrote some in another form.
        logged = self.logged.get(run, ())
        new = [Param(key, value) for key, value in params.items() if key not in logged]
        self.client.log_batch(run, metrics, new)
