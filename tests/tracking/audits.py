"""An audit folder made by hand, from copies of a stored sweep."""

import hashlib
import json
import shutil

from accum.store.folder import AuditFolder
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures" / "format-3" / "sweep"
NAME, OWN = "it's `$an$` audit", "my.module:Guard"
PRICE = {
    "rounds": 5, "accuracy_lost": 0.5, "false_alarms": 0.25, "seconds_per_round": 0.02,
    "seconds_per_round_undefended": 0.01, "seeds": 2, "movement": None,
}  # fmt: skip


def planned(path):
    folder = AuditFolder(path)
    config = json.loads((STORED / "sweep.json").read_text())["config"]
    plan = {"format_version": 1, "id": "a0d17", "name": NAME, "config": config}
    path.mkdir(parents=True)
    folder.manifest_file.write_text(json.dumps(plan | {"defences": ["none", OWN]}))
    return folder


def add_sweep(folder, defence):
    sweep, manifest = folder.sweep_of(defence), json.loads((STORED / "sweep.json").read_text())
    shutil.copytree(STORED, sweep.path, ignore=shutil.ignore_patterns("sweep.json"))
    manifest["id"] = hashlib.sha256(defence.encode()).hexdigest()[:32]
    manifest["config"]["name"] = f"{NAME}: {defence}"
    manifest["config"]["tracking"]["experiment"] = NAME
    sweep.manifest_file.write_text(json.dumps(manifest))
    return sweep


def verdict(folder, defence, **changes):
    return {
        "name": defence, "folder": folder.sweep_of(defence).path.name, "outcome": "broken",
        "reason": "Both seeds fell.", "attack": "lookahead", "mean_drop": 80.0,
        "ci95": [10.0, 95.0], "drops": [79.0, 81.0], "broken": 2, "seeds": 2,
        "broken_ci95": [0.16, 1.0], "price": None if defence == "none" else PRICE,
        "stopped_learning": None, "aggregator": False, "fewest_clients": None,
        "attacks": {"lookahead": {"trials": 2, "drop": 82.0}, "paper": {"trials": 0, "drop": None}},
        "warnings": [{"code": "edge", "message": "At an edge."}], "error": None,
    } | changes  # fmt: skip


def conclude(folder, *verdicts):
    result = {
        "format_version": 1, "name": NAME, "finished": True, "setting": "federated",
        "data": "mnist-5k", "model": "small-cnn", "seed": 0, "effort": 1, "harm": 10.0,
        "accuracy_clean": 93.0, "accuracy_floor": 50.0, "clients": 10, "malicious": 2,
        "epsilon": None, "attack_set": {"version": 1, "attacks": ["lookahead", "paper"]},
        "seeds": [743039702, 117570921], "command": "accum audit demo",
        "recommendation": "No defence held.", "defences": verdicts,
    }  # fmt: skip
    folder.summary_file.write_text(json.dumps(result))
