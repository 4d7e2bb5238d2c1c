"""How the MLflow UI first shows a folder's runs: their filter, their order and their columns."""

import json
from typing import NamedTuple

from mlflow.entities import RunInfo

from accum.auditing.columns import COLUMNS
from accum.config.space import OPTIONS, searched_keys
from accum.store.databases import sqlite_url
from accum.store.folder import Folder, sweeps_of
from accum.tracking.mirror import kind_of
from accum.tracking.runs import open_client

SHARED_VIEW = "mlflow.sharedViewState."  # the experiment tags behind the UI's "Share" button
TAB = "workflowType=machine_learning"  # without it, MLflow opens an empty tab about traces
MOST_SETTINGS, PIXELS_PER_LETTER = 40, 6


class RunsView(NamedTuple):
    """A table of runs that is sorted by the first of its metrics, largest first."""

    key: str
    tags: list[str]
    metrics: list[str]
    params: list[str]
    condition: str = ""

    def state(self) -> str:
        groups = {"tags": self.tags, "metrics": self.metrics, "params": self.params}
        widths = {
            f"{group}.`{name}`": 50 + PIXELS_PER_LETTER * len(name)
            for group, names in groups.items()
            for name in names
        }
        widths = {"attributes.`Dataset`": 190} | widths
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


def runs_view(folder: Folder) -> RunsView:
    configs = [sweep.manifest().config for sweep in sweeps_of(folder)]
    keys = (key for config in configs for key in searched_keys(config))
    # The options of a user's class are logged together, as one param.
    params = (key.rpartition(".")[0] if key.startswith(OPTIONS) else key for key in keys)
    metrics = ["best_drop", "best_step"]
    return RunsView("accum-runs", [], metrics, list(dict.fromkeys(params))[:MOST_SETTINGS])


VERDICTS = RunsView(
    "accum-verdicts",
    ["accum.attack"],
    [name for column in COLUMNS if not column.optional for name in column.figures],
    [],
    "tags.`accum.kind` = 'defence'",
)


def save_views(folder: Folder) -> dict[str, str]:
    """Store the views in the folder's ``mlflow.db``, and return the UI's pages by their titles."""
    client, kind = open_client(sqlite_url(folder.mlflow_db)), kind_of(folder)
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]

    def newest(condition: str) -> RunInfo | None:
        runs = client.search_runs(experiments, condition, max_results=1)
        return runs[0].info if runs else None

    experiment = run.experiment_id if (run := newest("")) else "0"  # MLflow's default experiment
    views, pages = {f"The {kind}'s runs": runs_view(folder)}, {}
    if newest(VERDICTS.condition):
        views["The defences' verdicts"] = VERDICTS
    for title, view in views.items():
        client.set_experiment_tag(experiment, SHARED_VIEW + view.key, view.state())
        pages[title] = f"experiments/{experiment}/runs?{TAB}&viewStateShareKey={view.key}"
    if run := newest(f"tags.`accum.kind` = '{'audit' if kind == 'audit' else 'summary'}'"):
        page = f"experiments/{run.experiment_id}/runs/{run.run_id}/artifacts?{TAB}"
        pages["The report and figures"] = page
    return pages
