"""How the MLflow UI first shows a folder's runs: their filter, their order and their columns."""

import json
from typing import NamedTuple

from accum.auditing.columns import COLUMNS
from accum.config.space import OPTIONS, searched_keys
from accum.store import databases
from accum.store.folder import AuditFolder, Folder, sweeps_of

SHARED_VIEW = "mlflow.sharedViewState."  # the experiment tags behind the UI's "Share" button
TAB = "workflowType=machine_learning"  # without it, MLflow opens an empty tab about traces
MOST_SETTINGS, PIXELS_A_LETTER = 40, 6


class RunsView(NamedTuple):
    """Sorted by the first of its metrics, largest first."""

    key: str
    tags: list[str]
    metrics: list[str]
    params: list[str]
    condition: str = ""

    def state(self) -> str:
        groups = {"tags": self.tags, "metrics": self.metrics, "params": self.params}
        widths = {
            f"{group}.`{name}`": 50 + PIXELS_A_LETTER * len(name)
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
    database, is_audit = folder.mlflow_db, isinstance(folder, AuditFolder)
    experiment = databases.latest_experiment(database)
    views = {f"The {'audit' if is_audit else 'sweep'}'s runs": runs_view(folder)}
    if databases.latest_run(database, "defence"):
        views["The defences' verdicts"] = VERDICTS
    pages = {}
    for title, view in views.items():
        databases.tag_experiment(database, experiment, SHARED_VIEW + view.key, view.state())
        pages[title] = f"experiments/{experiment}/runs?{TAB}&viewStateShareKey={view.key}"
    if found := databases.latest_run(database, "audit" if is_audit else "summary"):
        pages["The report and figures"] = f"experiments/{found[0]}/runs/{found[1]}/artifacts?{TAB}"
    return pages
