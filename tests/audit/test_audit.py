"""Audits of a tiny victim on real Ray, Optuna and MLflow."""

import json
import signal
import subprocess

import pytest

import accum
from accum.config import standard
from benchmarks.processes import Family
from tests.support import TINY, accum_cli, accum_here, command, stored, wait_for, write_config

OWN = "tests.fixtures.user_models:"
VICTIM = TINY | {
    "model": {"width": 4},
    "search": {"min_accuracy": 50, "confirm": 2},
    "defence": {"price_rounds": 5},
}
ONE_STEP = {"attack.strategy": "greedy", "attack.steps": 0, "attack.scale": 1000}
CASES = {
    "one-step": ONE_STEP,
    "paper": {"attack.steps": 2, "space": {"attack.lambda": {"low": 0.01, "high": 0.1}}},
}


def results(folder):
    return {file: file.read_bytes() for file in folder.glob("*/results/*.json")}


def test_each_outcome_side_by_side_and_a_defence_added_later(tmp_path, monkeypatch):
    monkeypatch.setattr(standard, "standard_attacks", lambda *_: CASES)
    settings = {"attack.direct": "paper", "federation.sampled": 5, "federation.malicious": 1}
    names = ["None", f"{OWN}Broken", f"{OWN}Refusing"]
    first = accum.audit(VICTIM, settings, defences=names, out=tmp_path)
    kept = results(tmp_path)
    found = accum.audit(VICTIM, settings, defences="median", out=tmp_path)
    assert kept.items() <= results(tmp_path).items() and found["defences"][:3] == first["defences"]
    assert found == json.loads((tmp_path / "audit.json").read_text())

    none, broken, refusing, median = rows = found["defences"]
    assert [row["name"] for row in rows] == [*names, "median"]
    assert (none["outcome"], none["attack"], none["broken"]) == ("broken", "one-step", 2)
    assert none["attacks"]["paper"]["trials"] < standard.TRIALS_AN_ATTACK
    assert broken["outcome"] == "undecided" and "on purpose" in broken["error"]
    assert (refusing["stopped_learning"], refusing["price"]["refused"]) == ("clean", 1)
    assert (median["broken"], median["fewest_clients"]) == (0, 3)  # of 5
    assert median["attacks"]["paper"]["trials"] == standard.TRIALS_AN_ATTACK

    for row in (none, refusing, median):
        sweep = tmp_path / row["folder"]
        runs = stored(sweep, "confirmation")
        assert {run["job"]["seed"] for run in runs} == set(found["seeds"])
        assert (sweep / "burn-in.bin").read_bytes() == (
            tmp_path / "clean-rounds" / "burn-in.bin"
        ).read_bytes()
        assert f"{row['folder']}/report.html" in (tmp_path / "report.html").read_text("utf-8")
    best = json.loads((tmp_path / none["folder"] / "summary.json").read_text())["best"]
    assert accum.run(tmp_path / none["folder"] / "best.yaml")["drop"] == best["drop"]
    assert list(accum.load_audits(tmp_path)["outcome"]) == [row["outcome"] for row in rows]

    with pytest.raises(accum.InputError, match=r"victim\.lr: was 0\.1, now 0\.2"):
        accum.audit(VICTIM, settings | {"victim.lr": 0.2}, defences="none", out=tmp_path)


def test_the_command_survives_a_kill_and_fails_above_a_limit(tmp_path):
    config, folder = write_config(tmp_path / "a.yaml", VICTIM), tmp_path / "out"
    arguments = ("audit", config, "--defences", "none", "--out", folder, "--fail-above")
    driver = subprocess.Popen(command(*arguments, 10), start_new_session=True)
    family = Family(driver.pid)
    wait_for(lambda: family.note() or stored(folder / "none"), driver)
    driver.send_signal(signal.SIGKILL)
    assert driver.wait() == -9 and family.survivors() == []
    kept = results(folder)
    done = accum_cli(*arguments, 10)
    assert done.returncode == 3 and "exceeds 10 under: none" in done.stderr, done.stderr
    assert kept.items() <= results(folder).items()
    assert done.stdout.splitlines()[-1].split()[:3] == ["none", "broken", "one-step"]
    kept = results(folder)
    assert accum_here(*arguments[:-1]).returncode == 0 and results(folder) == kept
