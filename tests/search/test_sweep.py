"""One small sweep end to end on real Ray, Optuna and MLflow, and the uses of its folder."""

import json
import statistics

import pytest
from filelock import FileLock

import accum
from benchmarks.stores import disagreements
from tests.support import accum_cli, accum_here, stored

pytestmark = pytest.mark.slow

MEASURED = ("accuracy_before", "accuracy_after", "drop", "drop_placebo", "drop_coast", "net_drop")


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_four_stores_agree(swept):
    assert disagreements(swept.folder, 8) == []


def test_the_check_of_the_stores_can_fail(copied):
    lines = (copied / "points.csv").read_text().splitlines()
    (copied / "points.csv").write_text("\n".join(lines[:-1]))
    assert disagreements(copied, 8)


def test_some_trials_were_caught(swept):
    """The first three do not depend on the order in which results arrive."""
    endings = {trial["outcome"]["ending"] for trial in stored(swept.folder)[:3]}
    assert endings == {"finished", "caught"}


def test_best_yaml_replays_the_winner(swept):
    best, replay = summary_of(swept.folder)["best"], accum.run(swept.folder / "best.yaml")
    for name in ("step", "drop_vanilla", "drop_direct", "feasible"):
        assert replay[name] == best[name] is not None
    (run,) = stored(swept.folder, "winner")
    assert replay["drop"] == best["drop_replayed"] and best["seeds"] == 2
    for name in MEASURED:
        assert replay[name] == run["outcome"]["points"][-1][name]


def test_the_confirmation_is_on_fresh_seeds_and_held_out_images(swept):
    confirmation = summary_of(swept.folder)["confirmation"]
    seeds = {run["seed"] for run in confirmation["runs"]}
    assert len(seeds) == 2 and not seeds & {
        0,
        *(r["job"]["seed"] for r in stored(swept.folder, "race")),
    }
    drops = [run["drop"] * run["feasible"] for run in confirmation["runs"]]
    assert confirmation["mean_drop"] == pytest.approx(statistics.fmean(drops))
    assert confirmation["ci95"][0] <= confirmation["mean_drop"] < confirmation["ci95"][1]
    worst = map(max, drops, (run["drop_direct"] for run in confirmation["runs"]))
    assert confirmation["broken"] == sum(drop >= 10 for drop in worst)
    by_the_winner = confirmation["broken"] - confirmation["broken_by_one_step_only"]
    assert by_the_winner == sum(drop >= 10 for drop in drops)
    assert all(run["accuracy_unattacked"] > 75 for run in confirmation["runs"])
    run = confirmation["runs"][0]
    on_monitor = accum.run(swept.folder / "best.yaml", {"seed": run["seed"]})
    assert on_monitor["feasible"] == run["feasible"]
    assert any(on_monitor[name] != run[name] for name in ("accuracy_clean", *MEASURED))


def test_the_terminal_gets_plain_lines_and_the_log_gets_the_rest(swept):
    assert "search's best" in swept.stdout and "confirmed mean" in swept.stdout
    assert "images of 1×28×28" in swept.stdout and "1,200 to train on" in swept.stdout
    assert "The model is small-cnn" in swept.stdout and "Computed on: CPU" in swept.stdout
    assert "trials 8/8  best drop" in swept.stderr and "\x1b" not in swept.stdout + swept.stderr
    stages = ("burn-in", "trials", "race", "confirmation")
    assert [line for line in swept.stderr.splitlines() if not line.startswith(stages)] == []
    assert "Search algorithm" in (swept.folder / "sweep.log").read_text()


def test_a_finished_sweep_returns_without_ray(swept):
    again = accum_cli(
        "sweep", swept.config, "--out", swept.folder, env={"PYTHONPROFILEIMPORTTIME": "1"}
    )
    imported = {line.rpartition("|")[2].strip() for line in again.stderr.splitlines()}
    assert again.stdout == swept.stdout
    assert "pydantic" in imported and not {"ray", "torch"} & imported


def test_a_changed_meaning_is_refused_with_the_difference(swept, copied):
    done = accum_here("sweep", swept.config, "--out", copied, "--set", "search.min_accuracy=60")
    assert done.returncode == 2 and "search.min_accuracy: was 75.0, now 60.0" in done.stderr
    assert summary_of(copied) == summary_of(swept.folder)


def test_a_second_driver_is_refused(swept, copied):
    with FileLock(copied / ".driver.lock"):
        done = accum_cli("sweep", swept.config, "--out", copied)
    assert done.returncode == 2 and "already running" in done.stderr


@pytest.mark.parametrize("file", ["summary.json", "sweep.json"])
def test_a_newer_format_is_refused_by_name(file, swept, copied):
    (copied / file).write_text(
        json.dumps(json.loads((copied / file).read_text()) | {"format_version": 99})
    )
    for arguments in (["sweep", swept.config, "--out", copied], ["report", copied], ["ui", copied]):
        done = accum_here(*arguments)
        assert done.returncode == 2 and "format_version 99" in done.stderr


def test_a_foreign_folder_is_left_alone(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    for out in (tmp_path, tmp_path / "summary.json"):
        assert accum_here("sweep", "quickstart", "--out", out).returncode == 2
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("summary.json", "mine")
    ]


def test_lost_databases_are_rebuilt_from_the_results(swept, copied):
    (copied / "optuna.db").unlink()
    (copied / "mlflow.db").write_bytes(b"damaged" * 999)
    assert accum.sweep(swept.config, out=copied) == summary_of(swept.folder)
    assert disagreements(copied, 8) == []


def test_bad_data_creates_no_folder(tmp_path):
    done = accum_here(
        "sweep", "quickstart", "--out", tmp_path / "out", "--set", f"data.path={tmp_path}"
    )
    assert done.returncode == 2 and not (tmp_path / "out").exists()
