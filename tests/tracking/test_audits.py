"""An audit's runs in MLflow, and reading them back."""

import json
import shutil
from collections import Counter

import pytest

import accum
from accum.config.search import TrackingConfig
from accum.diagnosis.stores import store_checks
from accum.files import cache_dir
from accum.store.databases import artifacts_for, sqlite_url
from accum.store.folder import AuditFolder
from accum.tracking.mirror import is_current
from accum.tracking.mirror_process import Copier
from accum.tracking.runs import all_runs, open_client
from tests.tracking.audits import NAME, OWN, add_sweep, conclude, planned, verdict

pytestmark = pytest.mark.slow


def runs_of(folder, condition=""):
    return list(all_runs(open_client(sqlite_url(folder.mlflow_db)), condition))


def test_every_sweep_is_in_one_experiment_and_told_apart_by_its_defence(audited):
    runs = runs_of(audited)
    assert len({run.info.experiment_id for run in runs}) == 1 and is_current(audited, None)
    assert Counter(run.data.tags.get("accum.defence") for run in runs) == {
        "none": 9,
        OWN: 9,
        None: 1,
    }
    assert len({run.info.run_name for run in runs}) == len(runs)
    assert list(audited.path.glob("*/mlflow*")) == []
    (whole,) = runs_of(audited, "tags.`accum.kind` = 'audit'")
    stored = audited.artifacts / whole.info.run_id / "artifacts" / "audit.json"
    assert json.loads(stored.read_text()) == audited.summary()
    assert Counter(accum.load_trials(audited.path)["defence"]) == {"none": 4, OWN: 4}


def test_the_frame_has_a_row_for_each_defence(audited):
    frame = accum.load_audits(audited.path)
    assert frame.equals(accum.load_audits(sqlite_url(audited.mlflow_db), audit=NAME))
    assert frame[["defence", "mean_drop"]].values.tolist() == [["none", 80], [OWN, 60]]
    expected = {
        "audit": NAME, "outcome": "broken", "attack": "lookahead", "broken": 2, "seeds": 2,
        "ci95_high": 95, "price.false_alarms": 0.25, "attack_set.version": 1, "harm": 10,
        "attacks.lookahead.drop": 82, "attacks.paper.trials": 0, "warnings": "edge",
    }  # fmt: skip
    assert frame.loc[1, list(expected)].to_dict() == expected
    assert frame["price.accuracy_lost"].isna().tolist() == [True, False]
    with pytest.raises(accum.InputError, match="of an audit named other"):
        accum.load_audits(audited.path, audit="other")


def test_a_moved_audit_takes_a_new_defence_and_a_new_verdict_with_nothing_doubled(
    audited, tmp_path
):
    folder = AuditFolder(shutil.copytree(audited.path, tmp_path / "moved"))
    before = {run.info.run_name: run.info.run_id for run in runs_of(folder)}
    add_sweep(folder, "clip")
    open_again = verdict(folder, OWN, outcome="undecided", mean_drop=None, ci95=None)
    conclude(folder, verdict(folder, "none"), open_again, verdict(folder, "clip"))
    assert accum.load_audits(folder.path)["outcome"].tolist() == ["broken", "undecided", "broken"]
    runs = runs_of(folder)
    after = {run.info.run_name: run for run in runs}
    assert len(runs) == len(after) == 28
    assert "mean_drop" not in after[f"{OWN}: undecided"].data.metrics
    del before[f"{OWN}: broken"]
    assert {name: after[name].info.run_id for name in before} == before
    client = open_client(sqlite_url(folder.mlflow_db))
    assert len(client.get_metric_history(before["none, summary"], "best.drop")) == 1
    assert is_current(folder, None)
    (folder.sweep_of("clip").results_dir / "trial-00003.json").unlink()
    assert not is_current(folder, None)


def test_a_damaged_sweep_does_not_keep_the_rest_from_another_store(
    audited, tmp_path, monkeypatch, caplog
):
    folder = planned(tmp_path / "audit")
    add_sweep(folder, "clip").manifest_file.write_text("{")
    add_sweep(folder, "none")
    conclude(folder, verdict(folder, "none"))
    uri = sqlite_url(shutil.copy(audited.mlflow_db, tmp_path / "shared.db"))
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)  # MLflow notes the working directory when it first opens a store
    client = open_client(uri)
    client.delete_experiment(client.get_experiment_by_name(NAME).experiment_id)
    copier = Copier(folder, uri)
    copier.last_pass.set()
    assert not copier.run() and not is_current(folder, uri)
    assert "sweep.json is damaged" in caplog.text and not folder.mlflow_db.exists()
    assert len(accum.load_trials(uri)) == 4 and len(accum.load_audits(uri)) == 1
    assert len({run.info.experiment_id for run in all_runs(client, "")}) == 1
    assert list(work.iterdir()) == []
    assert len(list(tmp_path.glob("mlflow-artifacts/*/artifacts/audit.json"))) == 1


def test_the_doctor_writes_nothing_into_the_working_directory(audited, tmp_path, monkeypatch):
    uri = sqlite_url(shutil.copy(audited.mlflow_db, tmp_path / "shared.db"))
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    assert not any(check.remedy for check in store_checks(TrackingConfig(uri=uri), tmp_path))
    assert list(work.iterdir()) == []
    assert len(list(tmp_path.glob("mlflow-artifacts/*/artifacts/check.txt"))) == 1


def test_a_server_places_artifacts_itself_and_a_remote_database_uses_the_cache():
    assert artifacts_for("http://host:5000") is None and artifacts_for("databricks") is None
    cached = (cache_dir() / "mlflow" / "artifacts").as_uri()
    assert artifacts_for("postgresql+psycopg://me@host/db") == cached


def test_report_writes_an_audits_page_again(tmp_path):
    folder = planned(tmp_path / "audit")
    with pytest.raises(accum.InputError, match="missing or damaged"):
        accum.report(folder.path)
    conclude(folder, verdict(folder, OWN))
    assert OWN in accum.report(folder.path).read_text(encoding="utf-8")
    with pytest.raises(accum.InputError, match="only sweeps can be compared"):
        accum.report(add_sweep(folder, "none").path, folder.path)
    with pytest.raises(accum.InputError, match="stays in its folder"):
        accum.report(folder.path, out=tmp_path / "elsewhere.html")


@pytest.mark.parametrize(
    ("plan", "said"), [("{", "plan.json is damaged"), ('{"format_version": 99}', "upgrade accum")]
)
def test_an_unreadable_plan_is_refused(plan, said, tmp_path):
    (tmp_path / "plan.json").write_text(plan)
    for read in (accum.load_audits, accum.ui):
        with pytest.raises(accum.InputError, match=said):
            read(tmp_path)
