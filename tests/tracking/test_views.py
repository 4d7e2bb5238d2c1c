"""What the MLflow UI shows: names, data sets, and the views behind the printed links."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

import accum
from accum.reporting.outputs import write_records
from accum.store.databases import sqlite_url
from accum.store.folder import AuditFolder, Folder
from accum.store.records import Job
from accum.tracking import mirror, runs
from accum.tracking.mirror_process import Copier
from accum.tracking.runs import all_runs, open_client
from accum.tracking.views import SHARED_VIEW, save_views
from tests.support import Invented, outcome, point

pytestmark = pytest.mark.slow


def shown_by(client, experiment, key):
    """The runs of a saved view in its order, and its columns."""
    saved = json.loads(client.get_experiment(experiment).tags[SHARED_VIEW + key])
    view = json.loads(saved["state"])
    order = [f"{view['orderByKey']} {'ASC' if view['orderByAsc'] else 'DESC'}"]
    found = client.search_runs([experiment], view["searchFilter"], order_by=order)
    return found, view["selectedColumns"]


def send(folder, uri):
    (copier := Copier(folder, uri)).last_pass.set()
    assert copier.run()


def saved(sweep, path, id):
    shutil.rmtree(path, ignore_errors=True)
    folder, manifest = Folder(sweep.save(path)), sweep.manifest.model_copy(update={"id": id})
    folder.save_manifest(manifest)
    write_records(folder, manifest, sweep.board)
    return folder


@pytest.fixture
def shared(audited, tmp_path):
    uri = sqlite_url(shutil.copy(audited.mlflow_db, tmp_path / "shared.db"))
    return uri, open_client(uri)


def test_runs_have_readable_names_and_their_data_set(audited):
    found = list(all_runs(open_client(sqlite_url(audited.mlflow_db)), ""))
    assert {run.info.run_name for run in found if run.data.tags.get("accum.defence") == "none"} == {
        "none, trial 0: paper", "none, trial 1: lookahead", "none, trial 2: paper",
        "none, trial 3: lookahead", "none, confirmation 1 of trial 2",
        "none, confirmation 2 of trial 2", "none, baselines of trial 2", "none, summary",
        "none: broken",
    }  # fmt: skip
    assert all([i.dataset.name for i in r.inputs.dataset_inputs] == ["mnist-5k"] for r in found)


def test_a_job_of_any_kind_and_seed_has_a_name():
    job, config = Job(kind="race", trial=3, seed=7, params={"attack.steps": 20}), Invented().config
    assert runs.name_of(job, config) == "race of trial 3 on seed 7"
    front = job.model_copy(update={"kind": "front"})
    assert runs.name_of(front, config) == "trial 3 with 20 steps, for the front, on seed 7"


def test_the_runs_of_an_earlier_release_are_renamed_and_nothing_is_doubled(audited, tmp_path):
    folder = AuditFolder(shutil.copytree(audited.path, tmp_path / "copy"))
    store = folder.mlflow_db
    mirror.mirror_locally(folder)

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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mirror, "LAYOUT", 1)
        (folder.path / mirror.MARKER).write_text(mirror.state(folder, None))
    mirror.mirror_locally(folder)
    assert held() == before


def test_a_shared_store_shows_each_folders_winner_also_when_it_changes(shared, tmp_path):
    uri, client = shared
    first = Invented(name="demo").trial(outcome(point(10), point(100, drop=5)), attack__lambda=0.3)
    second = Invented(name="demo").trial(outcome(point(feasible=False)))
    for sweep, path, id in ((first, "me/demo", "aaa111"), (second, "you/demo", "bbb222")):
        send(saved(sweep, tmp_path / path, id), uri)

    def winners():
        experiment = client.get_experiment_by_name("demo").experiment_id
        found, columns = shown_by(client, experiment, "accum-winners")
        assert {"params.`attack.lambda`", "params.`attack.steps`"} <= set(columns)
        keys = ("attack.lambda", "attack.steps")
        return sorted((run.info.run_name, *map(run.data.params.get, keys)) for run in found)

    no_winner = ("demo (bbb222), summary", None, None)
    assert winners() == [("demo (aaa111), summary", "0.3", "10"), no_winner]
    first.trial(outcome(point(30, drop=60)), attack__lambda=0.7)
    send(saved(first, tmp_path / "me/demo", "aaa111"), uri)
    assert winners() == [("demo (aaa111), summary", "0.7", "30"), no_winner]
    assert accum.load_sweeps(uri, sweep="aaa111")["best.drop"].tolist() == [60]


def test_an_earlier_releases_params_and_names_are_mended(shared, tmp_path, monkeypatch):
    uri, client = shared
    sweep = (
        Invented().trial(outcome(point(10), point(100, drop=5))).trial(outcome(point(100, 95, 9)))
    )
    folder = saved(sweep, tmp_path / "a", "aaa111")

    def held():
        found = all_runs(client, "tags.`accum.sweep` = 'aaa111'")
        return sorted((run.info.run_name, run.data.params["attack.steps"]) for run in found)

    with monkeypatch.context() as patch:
        patch.setattr(runs, "origin_of", lambda *_: "")
        patch.setattr(runs, "config_at_best", lambda result, config: result.job.config(config))
        patch.setattr(runs, "winners_params", lambda best, config: runs.params_of(config))
        send(folder, uri)
    assert held() == [
        ("summary", "100"),
        ("trial 0: accumulative", "100"),
        ("trial 1: accumulative", "100"),
    ]
    frames = [load(uri, sweep="aaa111") for load in (accum.load_trials, accum.load_points)]
    send(folder, uri)
    assert held() == [
        ("a (aaa111), summary", "10"),
        ("a (aaa111), trial 0: accumulative", "10"),
        ("a (aaa111), trial 1: accumulative", "100"),
    ]
    assert frames[0][["attack.steps", "step"]].values.tolist() == [[100, 10], [100, 100]]
    for frame, load in zip(frames, (accum.load_trials, accum.load_points), strict=True):
        assert frame.equals(load(uri, sweep="aaa111"))


def test_a_link_names_a_view_that_sorts_by_a_drop_and_shows_logged_columns(audited, tmp_path):
    folder = AuditFolder(shutil.copytree(audited.path, tmp_path / "copy"))
    pages = save_views(folder.mlflow_db, [folder])
    runs_page, winners_page, verdicts_page, report_page = pages.values()
    client = open_client(sqlite_url(folder.mlflow_db))
    for page, first, shown in (
        (runs_page, ("best_drop", 2), "params.`attack.own_momentum`"),
        (winners_page, ("best.drop", 2), "params.`attack.lambda`"),
        (verdicts_page, ("mean_drop", 80), "metrics.`price.accuracy_lost`"),
    ):
        found, columns = shown_by(client, page.split("/")[1], page.rpartition("=")[2])
        assert first in found[0].data.metrics.items() and shown in columns
        logged = {
            f"{group}.`{name}`"
            for run in found
            for group, names in run.data.to_dictionary().items()
            for name in names
        }
        assert set(columns) - logged == {"attributes.`Run Name`", "attributes.`Dataset`"}
    assert client.get_run(report_page.split("/")[3]).info.run_name == "audit"
