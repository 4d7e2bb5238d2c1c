"""Audits of a tiny victim on real Ray, Optuna and MLflow."""

import json
import shutil
import signal

import pytest

import accum
from accum.auditing import standard
from accum.runtime.connection import connected
from accum.store import migrations
from accum.store.folder import AuditFolder
from tests.blobs import blobs
from tests.evaluation.test_floors import guarded
from tests.support import ONE, ROOT, TINY, accum_here, stored, write_config

pytestmark = pytest.mark.slow

OWN = "tests.fixtures.user_models:"
VICTIM = TINY | {
    "model": {"width": 4},
    "federation": {"sampled": 5, "malicious": 1},
    "search": {"min_accuracy": 50, "confirm": 2},
    "defence": {"price_rounds": 5},
    "resources": {"max_concurrent": 1},
}
ONE_STEP = {"attack.strategy": "greedy", "attack.steps": 0, "attack.scale": 1000}
CASES = {
    "one-step": ONE_STEP,
    "paper": {"attack.steps": 2, "space": {"attack.lambda": {"low": 0.01, "high": 0.1}}},
}


def results(folder):
    """A sweep that holds only failures starts again, so those are left out."""
    found = {file: file.read_bytes() for file in folder.glob("*/results/*.json")}
    return {file: content for file, content in found.items() if json.loads(content)["outcome"]}


class Interrupter(accum.Progress):
    def notice(self, text):
        if text.startswith("None: broken"):
            signal.raise_signal(signal.SIGTERM)


def test_an_audit_resumes_takes_on_a_defence_and_gives_each_outcome(tmp_path, monkeypatch):
    monkeypatch.setattr(standard, "standard_attacks", lambda *_: CASES)
    config, out = write_config(tmp_path / "a.yaml", VICTIM), tmp_path / "out"
    names = ["None", f"{OWN}Broken", f"{OWN}Refusing"]
    with connected(None):
        with pytest.raises(KeyboardInterrupt):
            accum.audit(config, defences=names[:2], out=out, progress=Interrupter())
        kept, first = results(out), json.loads((out / "audit.json").read_text())
        accum.audit(config, defences=names[:2], out=out)
        assert [folder.suffix for folder in out.glob("none*")] == [".own"]
        found = accum.audit(config, defences=[names[2], "median"], knowledge="full", out=out)
    assert kept.items() <= results(out).items() and found["defences"][0] == first["defences"][0]
    assert found == json.loads((out / "audit.json").read_text())

    none, broken, refusing, median = rows = found["defences"]
    assert [row["name"] for row in rows] == [*names, "median"]
    assert (none["outcome"], none["attack"], none["broken"]) == ("broken", "one-step", 2)
    assert none["own"]["outcome"] == "broken"
    assert none["example"]["accuracy"][0] - none["example"]["accuracy"][1] > 10
    assert "Neither" in (out / "report.html").read_text("utf-8")
    assert none["attacks"]["paper"]["trials"] < standard.TRIALS_AN_ATTACK
    assert broken["outcome"] == "undecided" and "on purpose" in broken["error"]
    assert "on purpose" in broken["own"]["error"] and median["own"] is None
    assert (refusing["stopped_learning"], refusing["price"]["refused"]) == ("clean", 1)
    assert (median["broken"], median["fewest_clients"]) == (0, 3)  # of 5
    assert median["attacks"]["paper"]["trials"] == standard.TRIALS_AN_ATTACK

    for row in (none, refusing, median):
        sweep = out / row["folder"]
        attack = json.loads((sweep / "sweep.json").read_text())["config"]["attack"]
        assert attack["knowledge"] == ("full" if row["attacker"] == "full" else "own")
        runs = stored(sweep, "confirmation")
        assert {run["job"]["seed"] for run in runs} == set(found["seeds"])
        assert (sweep / "burn-in.bin").read_bytes() == (
            out / "clean-rounds" / "burn-in.bin"
        ).read_bytes()
        assert f"{row['folder']}/report.html" in (out / "report.html").read_text("utf-8")
    best = json.loads((out / none["folder"] / "summary.json").read_text())["best"]
    assert accum.run(out / none["folder"] / "best.yaml")["drop"] == best["drop"]
    frame = accum.load_audits(out)
    assert list(frame["outcome"]) == [row["outcome"] for row in rows]
    assert list(frame["own.outcome"].fillna("")) == ["broken", "undecided", "", ""]

    kept = results(out)
    done = accum_here("audit", config, "--defences", "None", "--out", out, "--fail-above", 5)
    assert done.returncode == 3 and "exceeds 5 under: None" in done.stderr
    assert "--fail-above 5" in json.loads((out / "plan.json").read_text())["command"]
    assert done.stdout.splitlines()[-1].split()[0] == "median"
    assert kept.items() <= results(out).items()

    with pytest.raises(accum.InputError, match=r"victim\.lr: was 0\.1, now 0\.2"):
        accum.audit(config, {"victim.lr": 0.2}, defences="none", out=out)


def test_a_stored_audit_opens_whole(tmp_path):
    fixture = ROOT / "tests" / "fixtures" / "audit-1"
    out = shutil.copytree(fixture / "audit", tmp_path / "audit")
    before, kept = json.loads((out / "audit.json").read_text()), results(out)
    assert before["recommendation"] in accum.report(out).read_text("utf-8")
    found = accum.audit(fixture / "config.yaml", defences="none", knowledge="full", out=out)
    (row,), (stored_row,) = found["defences"], before["defences"]
    assert row.items() >= stored_row.items() and results(out) == kept
    assert (row["attack_set"], found["attack_set"]["version"]) == (1, standard.ATTACK_SET_VERSION)
    assert list(accum.load_audits(out)["mean_drop"]) == [73.0]


@pytest.mark.parametrize("version", [2, 3])
def test_an_audit_of_a_later_plan_stays_finished(version, tmp_path):
    fixture = ROOT / "tests" / "fixtures" / f"audit-{version}"
    out = shutil.copytree(fixture / "audit", tmp_path / "audit")
    before, kept = json.loads((out / "audit.json").read_text()), results(out)
    found = accum.audit(fixture / "config.yaml", defences="none", out=out)
    (row,), (stored_row,) = found["defences"], before["defences"]
    for now, then in ((row.pop("own"), stored_row.pop("own")), (row, stored_row)):
        assert now.items() >= then.items()
    assert found["finished"] and results(out) == kept


def test_an_unfinished_audit_of_an_earlier_release_finishes_as_it_began(tmp_path):
    fixture = ROOT / "tests" / "fixtures" / "audit-3"
    out = shutil.copytree(fixture / "audit", tmp_path / "audit")
    jobs = {file.name for file in results(out)}
    for kind in ("race", "winner", "watch"):
        next(out.glob(f"none.own/results/{kind}-*")).unlink()
    found = accum.audit(fixture / "config.yaml", ONE, defences="none", out=out)
    assert found["finished"] and {file.name for file in results(out)} == jobs
    folder = AuditFolder(out)
    assert folder.plan().procedure == folder.sweeps()[0].manifest().procedure == 1
    assert found["attack_set"]["version"] == 2 and "a single class" in found["recommendation"]


def test_the_second_plans_sweeps_count_as_those_of_earlier_attacks():
    plan = AuditFolder(ROOT / "tests" / "fixtures" / "audit-2" / "audit").plan()
    assert migrations.earlier_sweeps(plan, 2) == dict.fromkeys(plan.sweeps, 2) != {}
    assert not migrations.earlier_sweeps(plan.model_copy(update={"format_version": 3}), 2)


@pytest.mark.parametrize("is_guard", [False, True])
def test_a_stored_defence_is_tried_anew_if_unbroken_or_an_earlier_guard(
    is_guard, tmp_path, monkeypatch
):
    monkeypatch.setattr(standard, "standard_attacks", lambda *_: {"one-step": ONE_STEP})
    fixture = ROOT / "tests" / "fixtures" / "audit-1"
    out = shutil.copytree(fixture / "audit", tmp_path / "audit")
    for file in out.glob("none/results/confirmation-*.json"):
        result = json.loads(file.read_text())
        outcome = result["outcome"]
        if is_guard:
            outcome["guard"] = guarded(86).guard.model_dump(exclude={"every"})
        else:
            outcome["points"][-1]["drop"] = outcome["baselines"]["drop_direct"] = 0
        file.write_text(json.dumps(result))
    kept = {file.name: content for file, content in results(out).items() if "none" in file.parts}
    found = accum.audit(fixture / "config.yaml", ONE, defences="none", out=out)
    assert {f.name: f.read_bytes() for f in out.glob("attacks-1/none/results/*")} == kept
    (none,) = found["defences"]
    assert found["control"] == none and (none["outcome"], none["attack_set"]) == ("broken", 3)
    assert 0 < found["utilisation"] < 1


def test_a_resumed_audit_does_not_blame_the_user_for_what_its_folder_decided(tmp_path, monkeypatch):
    class Noting(accum.Progress):
        def notice(self, text):
            notices.append(text)

    monkeypatch.setattr(standard, "standard_attacks", lambda *_: {"one-step": ONE_STEP})
    (x, y), notices = blobs(3000, apart=3), []
    config = {"burn_in": {"epochs": 1}, "search": {"confirm": 2}}
    given = {"data": (x, (y == 0) & (x[:, 0] > x[y == 0, 0].median())), "defences": ["none"]}
    with connected(None):
        for _ in range(2):
            accum.audit(
                config, ONE | {"attack.lambda": 1}, out=tmp_path, progress=Noting(), **given
            )
    assert AuditFolder(tmp_path).find_plan().config.defence.metric == "accuracy"
    ignoring = [text for text in notices if "ignores" in text]
    assert ignoring == ["This audit ignores these settings: attack.lambda."] * 2
