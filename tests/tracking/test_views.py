"""What the MLflow UI shows: names, data sets, and the views behind the printed links."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from accum.store.databases import sqlite_url
from accum.store.folder import AuditFolder
from accum.tracking.migrations import has_former_names, migrate_locally
from accum.tracking.mirror import is_current, mirror_locally
from accum.tracking.runs import all_runs, open_client
from accum.tracking.views import SHARED_VIEW, save_views

pytestmark = pytest.mark.slow


def test_runs_have_readable_names_and_their_data_set(audited):
    runs = list(all_runs(open_client(sqlite_url(audited.mlflow_db)), ""))
    assert {run.info.run_name for run in runs if run.data.tags.get("accum.defence") == "none"} == {
        "none, trial 0: paper", "none, trial 1: lookahead", "none, trial 2: paper",
        "none, trial 3: lookahead", "none, confirmation 1 of trial 2",
        "none, confirmation 2 of trial 2", "none, baselines of trial 2", "none, summary",
        "none: broken",
    }  # fmt: skip
    assert all([i.dataset.name for i in r.inputs.dataset_inputs] == ["mnist-5k"] for r in runs)


def test_the_runs_of_an_earlier_release_are_renamed_and_nothing_is_doubled(audited, tmp_path):
    folder = AuditFolder(shutil.copytree(audited.path, tmp_path / "copy"))
    store = folder.mlflow_db
    mirror_locally(folder)

    def held():
        with closing(sqlite3.connect(store)) as database:
            queries = ["run_uuid, name FROM runs", "* FROM metrics", "* FROM tags"]
            queries.append("destination_id FROM inputs")
            # A summary ends anew with each pass of the mirror.
            queries.append("run_uuid, end_time FROM runs WHERE name NOT LIKE '%, summary'")
            return [sorted(database.execute(f"SELECT {query}")) for query in queries]

    before = held()
    with closing(sqlite3.connect(store)) as database, database:
        jobs = "SELECT run_uuid FROM runs WHERE name GLOB 'none, *trial*'"
        key = "SELECT value FROM tags WHERE key = 'accum.key' AND run_uuid = runs.run_uuid"
        database.execute(f"DELETE FROM inputs WHERE destination_id IN ({jobs})")
        database.execute(f"UPDATE runs SET name = ({key}) WHERE run_uuid IN ({jobs})")
    assert has_former_names(store) and is_current(folder, None)
    migrate_locally(folder)
    assert held() == before and not has_former_names(store)


def test_a_link_names_a_view_that_sorts_by_a_drop_and_shows_logged_columns(audited, tmp_path):
    folder = AuditFolder(shutil.copytree(audited.path, tmp_path / "copy"))
    runs_page, verdicts_page, report_page = save_views(folder).values()
    client = open_client(sqlite_url(folder.mlflow_db))
    for page, first, shown in (
        (runs_page, ("best_drop", 2), "params.`attack.own_momentum`"),
        (verdicts_page, ("mean_drop", 80), "metrics.`price.accuracy_lost`"),
    ):
        experiment = client.get_experiment(page.split("/")[1])
        view = json.loads(experiment.tags[SHARED_VIEW + page.partition("viewStateShareKey=")[2]])
        order = [f"{view['orderByKey']} {'ASC' if view['orderByAsc'] else 'DESC'}"]
        runs = client.search_runs([experiment.experiment_id], view["searchFilter"], order_by=order)
        assert first in runs[0].data.metrics.items() and shown in view["selectedColumns"]
        logged = {
            f"{group}.`{name}`"
            for run in runs
            for group, names in run.data.to_dictionary().items()
            for name in names
        }
        assert set(view["selectedColumns"]) - logged == {"attributes.`Dataset`"}
    assert client.get_run(report_page.split("/")[3]).info.run_name == "audit"
