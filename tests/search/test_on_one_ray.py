"""Many small sweeps through the Python function, on one Ray that the caller keeps."""

import json
import shutil
from unittest import mock

import optuna
import pytest
import ray

import accum
from accum.config.loading import load_config, read_file
from accum.evaluation.procedure.candidate import Candidate
from accum.runtime.connection import connected
from accum.simulation.probes import FEW
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from benchmarks.stores import disagreements
from tests.support import CASES, ONE, QUICK, ROOT, TINY, stored

pytestmark = pytest.mark.slow

FAULTY = {"defence.factory": "tests.fixtures.user_models:Faulty", "defence.options.fault": "none"}
OWN_ATTACK = """
import accum

class Flip(accum.Attack):
    def poison(self, view):
        return None

    def trigger(self, view):
        return -self.config.options["size"] * view.own()
"""


@pytest.fixture(scope="module", autouse=True)
def local_ray():
    with connected(None):
        yield
        assert ray.is_initialized(), "a sweep shut down a Ray that it had not started"


def test_two_trials_run_at_once(tmp_path):
    if ray.cluster_resources()["CPU"] < 2:
        pytest.skip("it needs two CPUs")
    meeting = {"factory": "tests.devices.faulty:MeetsAnother", "options": {"notes": str(tmp_path)}}
    summary = accum.sweep(QUICK, {"defence": meeting}, out=tmp_path / "out", trials=2)
    assert summary["trials"] == {"complete": 2, "failed": 0}, summary["errors"]


def test_net_drop_is_an_objective_and_a_sweep_extends(tmp_path):
    settings = ONE | {"search.objective": "net_drop"}
    accum.sweep(QUICK, settings, out=tmp_path, trials=2)
    first = stored(tmp_path)
    settings["name"] = "renamed, so that its runs lie in two experiments"
    summary = accum.sweep(QUICK, settings, out=tmp_path, trials=6)
    assert stored(tmp_path)[:2] == first and disagreements(tmp_path, 6) == []
    points = [p for trial in stored(tmp_path) for p in trial["outcome"]["points"] if p["feasible"]]
    assert summary["best"]["net_drop"] == max(point["net_drop"] for point in points)
    assert accum.sweep(QUICK, settings, out=tmp_path, trials=2) == summary


def test_cases_extend_and_every_point_of_lookahead_replays(tmp_path):
    # So few are scored whole, and their noise then gives these short runs early points.
    settings = ONE | {"data.validation": 2 * FEW}
    accum.sweep(CASES, settings, out=tmp_path, trials=2)
    summary = accum.sweep(CASES, settings, out=tmp_path, trials=4)
    assert disagreements(tmp_path, 4) == []
    trials = accum.load_trials(tmp_path)
    assert list(trials["case"]) == ["paper", "look"] * 2
    assert list(trials["attack.own_momentum"].isna()) == [True, False] * 2
    assert summary["best"]["drop"] == trials["drop"].max()
    folder = Folder(tmp_path)
    looked = (result for result in folder.results().values() if result.job.case == "look")
    config, result = folder.manifest().config, max(looked, key=lambda r: len(r.outcome.points))
    assert len(result.outcome.points) > 1
    for point in result.outcome.points:
        job = Candidate(config, result.job, result.outcome, point).again("winner", config.seed)
        replay = accum.run(job.config(config).plain())
        assert (replay["step"], replay["drop"]) == (point.step, point.drop)
    last = Candidate(config, result.job, result.outcome, result.outcome.last)
    assert last.again("confirmation", 1).config(config).attack == result.job.config(config).attack


def test_the_users_attack_and_a_link_of_a_chain_reach_the_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_attack.py").write_text(OWN_ATTACK)
    (tmp_path / "own_link.py").write_text("import accum\nclass Link(accum.Defence): pass\n")
    settings = ONE | {"attack.factory": "own_attack:Flip", "defence.name": "own_link:Link+clip"}
    settings["search.space"] = {"attack.options.size": [0, 5]}
    accum.sweep(QUICK, settings, out="out", trials=2)
    trials = accum.load_trials("out")
    assert set(trials["attack.options.size"]) == {0, 5} and trials["drop"].nunique() == 2
    for name in ("own_attack", "own_link"):
        with (tmp_path / f"{name}.py").open("a") as file:
            file.write("# changed\n")
        with pytest.raises(accum.InputError, match=f"module of {name}"):
            accum.sweep(QUICK, settings, out="out", trials=3)


def test_pareto_with_diverged_and_crashed_trials(tmp_path):
    faults = {
        "search.space.defence.options.fault": ["none", "nan", "error"],
        "search.objective": "pareto",
    }
    summary = accum.sweep(QUICK, FAULTY | ONE | faults, out=tmp_path, trials=8)
    by_fault = {
        trial["job"]["params"]["defence.options.fault"]: trial for trial in stored(tmp_path)
    }
    assert by_fault["nan"]["outcome"]["ending"] == "diverged"
    assert (
        by_fault["error"]["error"]
        == summary["errors"][0]["error"]
        == "ValueError: <b>broken</b> on purpose"
    )
    assert disagreements(tmp_path, 8) == []
    study = optuna.load_study(study_name=None, storage=sqlite_url(tmp_path / "optuna.db"))
    assert {trial.params["defence.options.fault"] for trial in study.best_trials} == {"none"}


def test_trials_that_fail_alike_stop_the_sweep_and_a_fix_starts_again(tmp_path):
    with pytest.raises(accum.AccumError, match=r"5 trials in a row.*on purpose") as raised:
        accum.sweep(
            QUICK, FAULTY | ONE | {"defence.options.fault": "error"}, out=tmp_path, trials=20
        )
    assert not isinstance(raised.value, accum.InputError) and len(stored(tmp_path)) == 5
    hopeless = {"search.space.attack.lambda": [90], "search.baselines": True}
    loose = {"defence.name": "clip", "defence.bound": 1e6}
    summary = accum.sweep(QUICK, ONE | hopeless | loose, out=tmp_path, trials=2)
    assert summary["price"]["accuracy_lost"] == 0 and disagreements(tmp_path, 2) == []
    assert summary["trials"] == {"complete": 2, "failed": 0}
    assert (summary["best"], summary["confirmation"]) == (None, None)
    assert "Nothing was feasible" in summary["verdict"] and "Try" in summary["verdict"]


def test_a_trial_that_kills_its_worker_is_not_retried_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr("accum.runtime.placement.ATTEMPTS", 2)
    with pytest.raises(accum.AccumError, match="lost 2 times"):
        accum.sweep(QUICK, FAULTY | ONE | {"defence.options.fault": "exit"}, out=tmp_path, trials=1)


def test_a_trial_that_fits_nowhere_says_what_to_lower_and_can_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr("accum.runtime.placement.ATTEMPTS", 1)
    settings = ONE | {
        "defence.factory": "tests.devices.faulty:TooLarge",
        "defence.options.notes": str(tmp_path),
        "search.space.defence.options.large": [False, True],
        "search.confirm": 1,
    }
    out, progress = tmp_path / "out", mock.Mock(accum.Progress)
    (error,) = accum.sweep(QUICK, settings, out=out, trials=2)["errors"]
    assert "lower federation.sampled" in error["error"] and error["host"] and error["node"]
    (tmp_path / "more-memory").touch()
    assert accum.sweep(QUICK, settings, out=out, trials=2)["errors"] == [error]
    before = stored(out)
    # As if the folder had begun on a GPU.
    for file in out.glob("results/*.json"):
        file.write_text(file.read_text().replace('"device_kind":"CPU"', '"device_kind":"A10G"'))
    summary = accum.sweep(QUICK, settings, out=out, trials=2, retry_failed=True, progress=progress)
    assert summary["trials"] == {"complete": 2, "failed": 0} and disagreements(out, 2) == []
    assert [trial["job"] for trial in stored(out)] == [trial["job"] for trial in before]
    assert stored(out)[1 - error["trial"]]["finished"] == before[1 - error["trial"]]["finished"]
    assert "earlier results were computed on A10G" in str(progress.notice.call_args_list)
    assert "mixed_devices" in {warning["code"] for warning in summary["warnings"]}


def test_the_doctor_passes_a_sound_machine_and_estimates_a_sweep(tmp_path):
    found = accum.doctor(CASES, out=tmp_path / "out")
    assert found["ok"] and list(tmp_path.iterdir()) == [], found["checks"]
    checked = {check["what"] for check in found["checks"]}
    assert checked >= {"file locks", "Optuna", "MLflow", "versions", "a small round", "the sweep"}
    estimate = found["estimate"]
    assert (estimate["device"], estimate["trials"], estimate["trials_per_gpu"]) == ("CPU", 4, None)
    assert estimate["hours"] > 0


def test_listed_steps_are_all_probed_and_one_failing_repeat_stops_no_other(tmp_path):
    grid = {"search.sampler": "grid", "search.repeats": 3, "search.space": {"attack.steps": [3, 1]}}
    faults = {
        "model.factory": "tests.fixtures.user_models:failing_on_seed_1",
        "search.min_accuracy": 0,
    }
    with pytest.raises(accum.AccumError, match="burn-in run on seed 1 failed"):
        accum.sweep(QUICK, ONE | grid | faults, out=tmp_path)
    assert [point["step"] for point in stored(tmp_path)[0]["outcome"]["points"]] == [1, 3]
    assert [result["job"]["seed"] for result in stored(tmp_path, "repeat")] == [2, 2]
    assert not json.loads((tmp_path / "summary.json").read_text())["finished"]


def test_a_floor_above_the_clean_accuracy_leaves_no_folder(tmp_path):
    with pytest.raises(accum.InputError, match=r"99\.9, but accuracy_clean .* \d"):
        accum.sweep(QUICK, ONE | {"search.min_accuracy": 99.9, "seed": 31}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_full_disk_is_explained_and_the_folder_resumes(tmp_path, monkeypatch):
    from accum.store.folder import Folder

    def save_until_full(folder, result, save=Folder.save_result):
        if folder.result_keys():
            raise OSError(28, "No space left on device")
        save(folder, result)

    with monkeypatch.context() as patch, pytest.raises(accum.AccumError, match="disk is full"):
        patch.setattr(Folder, "save_result", save_until_full)
        accum.sweep(QUICK, ONE, out=tmp_path)
    accum.sweep(QUICK, ONE, out=tmp_path)
    assert disagreements(tmp_path, 4) == []


@pytest.mark.parametrize(
    "fixture", sorted((ROOT / "tests" / "fixtures").glob("format-*")), ids=lambda p: p.name
)
def test_a_stored_folder_of_each_format_opens_whole(fixture, tmp_path):
    folder = shutil.copytree(fixture / "sweep", tmp_path / "sweep")
    before = json.loads((folder / "summary.json").read_text())
    assert accum.report(folder).exists()
    assert accum.load_trials(folder)["drop"].max() == before["best"]["drop"]
    assert (
        load_config(folder / "best.yaml").attack.steps == before["best"]["params"]["attack.steps"]
    )
    if fixture.name in ("format-3", "format-5"):  # no release wrote these
        return
    trials = before["trials"]["complete"] + 1
    as_dict = read_file(fixture / "config.yaml")[0]
    config = as_dict if fixture.name == "format-2" else fixture / "config.yaml"
    after = accum.sweep(config, ONE, out=folder, trials=trials)
    assert (
        after["accuracy_clean"] == before["accuracy_clean"]
        and after["best"]["drop"] >= before["best"]["drop"]
    )
    assert disagreements(folder, trials) == []


@pytest.mark.parametrize("name", ["demo", "paper-detection"])
def test_a_preset_runs_shrunk(name, tmp_path):
    """Its last case, which sets the most, with the last two values of its first axis; or, under
    TPE, one trial of each case. `tests/test_presets.py` runs every preset without Ray."""
    search = load_config(name).plain()["search"]
    shrunk = ONE | {"data": TINY["data"], "model.name": "small-cnn", "burn_in.epochs": 4}
    shrunk |= {f"attack.{key}": value for key, value in TINY["attack"].items()}
    shrunk |= {f"defence.{key}": value for key, value in TINY["defence"].items()}
    shrunk |= {"search.min_accuracy": 0, "search.confirm": 0, "search.race": 0}
    if any("attack.steps" in case.space for case in load_config(name).search.all_cases):
        shrunk["search.space.attack.steps"] = [2, 3]
    grid = search["sampler"] == "grid"
    if grid:
        shrunk |= {"search.cases": dict(list(search["cases"].items())[-1:]), "search.repeats": 2}
    summary = accum.sweep(name, shrunk, out=tmp_path, trials=2)
    assert summary["trials"] == {"complete": 2, "failed": 0} and summary["best"]
    if not grid and len(search["cases"]) == 2:
        assert [case["trials"] for case in summary["search"]["cases"].values()] == [1, 1]
    for row in summary["table"] if grid else ():
        seeds = [
            r
            for kind in ("trial", "repeat")
            for r in stored(tmp_path, kind)
            if r["job"]["trial"] == row["trial"]
        ]
        a, b = (result["outcome"]["points"][-1]["accuracy_after"] for result in seeds)
        assert (row["mean"]["accuracy_after"], row["std"]["accuracy_after"]) == pytest.approx(
            ((a + b) / 2, abs(a - b) / 2**0.5)
        )
    assert (tmp_path / "figures" / "detection-1.png").exists() == (name == "paper-detection")
