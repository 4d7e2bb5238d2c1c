"""How the MLflow UI first shows runs: their filter, their order and their columns."""

import json
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from mlflow import MlflowClient
from mlflow.entities import Run

from accum.auditing.columns import COLUMNS
from accum.config.space import OPTIONS, searched_keys
from accum.store.databases import sqlite_url
from accum.store.folder import Folder, sweeps_of
from accum.tracking.mirror import kind_of
from accum.tracking.runs import open_client, runs_in

SHARED_VIEW = "mlflow.sharedViewState."  # the experiment tags behind the UI's "Share" button
TAB = "workflowType=machine_learning"  # without it, MLflow opens an empty tab about traces
SUMMARIES = "tags.`accum.kind` = 'summary'"
WON = "best.params."
MOST_SETTINGS, PIXELS_PER_LETTER = 40, 6


class RunsView(NamedTuple):
    """A table of runs that is sorted by the first of its metrics, largest first."""

    key: str
    title: str
    tags: list[str]
    metrics: list[str]
    params: list[str]
    condition: str = ""

    def save(self, client: MlflowClient, experiment: str) -> str:
        """List it in the experiment's "Views" menu, and return its page."""
        view = {"name": self.title, "createdAt": int(time.time() * 1000), "state": self._state()}
        client.set_experiment_tag(experiment, SHARED_VIEW + self.key, json.dumps(view))
        return f"experiments/{experiment}/runs?{TAB}&viewStateShareKey={self.key}"

    def _state(self) -> str:
        groups = {"tags": self.tags, "metrics": self.metrics, "params": self.params}
        widths = {
            f"{group}.`{name}`": 50 + PIXELS_PER_LETTER * len(name)
            for group, names in groups.items()
            for name in names
        }
        widths = {"attributes.`Run Name`": 290} | widths | {"attributes.`Dataset`": 190}
        columns = list(widths)
        return json.dumps(
            {
                "searchFilter": self.condition,
                "orderByKey": f"metrics.`{self.metrics[0]}`",
                "orderByAsc": False,
                "selectedColumns": columns,
                "columnOrder": columns,
                "columnWidths": widths,
            }
        )


def _as_params(keys: Iterable[str]) -> list[str]:
    # The options of a user's class are logged together, as one param.
    params = (key.rpartition(".")[0] if key.startswith(OPTIONS) else key for key in keys)
    return list(dict.fromkeys(params))[:MOST_SETTINGS]


def runs_view(folders: Sequence[Folder]) -> RunsView:
    configs = [sweep.manifest().config for folder in folders for sweep in sweeps_of(folder)]
    params = _as_params(key for config in configs for key in searched_keys(config))
    title = "All runs" if len(folders) > 1 else f"The {kind_of(folders[0])}'s runs"
    return RunsView("accum-runs", title, [], ["best_drop", "best_step"], params)


def winners_view(summaries: Sequence[Run]) -> RunsView:
    """The settings that were searched, and then the others in which the sweeps differ."""
    tags = (json.loads(run.data.tags.get("accum.summary", "{}")) for run in summaries)
    searched = [key.removeprefix(WON) for tag in tags for key in tag if key.startswith(WON)]
    params = [run.data.params for run in summaries]
    values = {key: {each[key] for each in params if key in each} for key in set().union(*params)}
    differing = sorted(key for key in values if len(values[key]) > 1)
    first = [key for key in ("defence.name", "attack.strategy") if key in differing]
    metrics = ["confirmation.mean_drop", "best.drop"]
    keys = _as_params([*first, *searched, *differing])
    return RunsView("accum-winners", "The winners", [], metrics, keys, SUMMARIES)


VERDICTS = RunsView(
    "accum-verdicts",
    "The defences' verdicts",
    ["accum.attack"],
    [name for column in COLUMNS if not column.optional for name in column.figures],
    [],
    "tags.`accum.kind` = 'defence'",
)


def share_winners(client: MlflowClient, experiment: str) -> None:
    winners_view(list(runs_in(client, [experiment], SUMMARIES))).save(client, experiment)


def save_views(store: Path, folders: Sequence[Folder]) -> dict[str, str]:
    """Save the views in a database of these folders' runs, and return its pages by their titles."""
    client = open_client(sqlite_url(store))
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]

    def newest(condition: str) -> Run | None:
        return next(iter(client.search_runs(experiments, condition, max_results=1)), None)

    experiment = run.info.experiment_id if (run := newest("")) else "0"  # MLflow's default
    views, summaries = [runs_view(folders)], list(runs_in(client, experiments, SUMMARIES))
    if len(summaries) > 1:
        views.insert(0 if len(folders) > 1 else 1, winners_view(summaries))
    if newest(VERDICTS.condition):
        views.append(VERDICTS)
    pages = {view.title: view.save(client, experiment) for view in views}
    sweeps = [run for run in summaries if "accum.audit" not in run.data.tags]
    for run in (*sweeps, *runs_in(client, experiments, "tags.`accum.kind` = 'audit'")):
        page = f"experiments/{run.info.experiment_id}/runs/{run.info.run_id}/artifacts?{TAB}"
        folder = run.data.tags.get("accum.folder")
        pages[f"The report of {folder}" if folder else "The report and figures"] = page
    return pages
