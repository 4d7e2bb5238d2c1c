"""On real Ray, the number of workers changes no trial, figure or row."""

import pytest

import accum
from accum.auditing import standard
from accum.store.folder import Folder
from tests.auditing.test_audit import CASES, VICTIM
from tests.support import SWEEP

pytestmark = pytest.mark.slow

MEETS = "tests.devices.faulty:MeetsAnother"
TIMES = {"seconds", "seconds_per_round", "seconds_per_round_undefended", "utilisation", "devices"}


def untimed(value):
    if isinstance(value, dict):
        return {key: untimed(each) for key, each in value.items() if key not in TIMES}
    return [*map(untimed, value)] if isinstance(value, list) else value


def on_one_and_four(run, tmp_path):
    """What ``run`` returns, and each job's outcome. The defence does nothing, but its first job
    waits until a second one runs. So the four workers go first, and are sure to overlap."""
    (notes := tmp_path / "notes").mkdir()
    found, meeting = [], {"defence.factory": MEETS, "defence.options.notes": str(notes)}
    for workers in (4, 1):
        out = tmp_path / str(workers)
        returned = run(meeting | {"resources.max_concurrent": workers}, out)
        results = {
            (file.parent.name if file.parent != out else "", key): result
            for file in out.rglob("sweep.json")
            for key, result in Folder(file.parent).results().items()
        }
        jobs = {key: r.model_dump(include={"job", "outcome"}) for key, r in results.items()}
        found.append(untimed({"returned": returned, "jobs": jobs}))
    return found


def test_a_sweep(own_ray, tmp_path):
    def run(settings, out):
        return accum.sweep(SWEEP, settings | {"search.parallel": 2}, out=out, trials=9)

    four, one = on_one_and_four(run, tmp_path)
    assert one == four and len(one["returned"]["confirmation"]["runs"]) == 2


def test_an_audit(own_ray, tmp_path, monkeypatch):
    monkeypatch.setattr(standard, "standard_attacks", lambda *_: CASES)
    victim = VICTIM | {"search": {"min_accuracy": 50}}

    def run(settings, out):
        settings |= {"search.horizon": 10}
        return accum.audit(victim, settings, defences=MEETS, out=out)

    four, one = on_one_and_four(run, tmp_path)
    (row,) = one["returned"]["defences"]
    assert one == four and (row["outcome"], row["seeds"]) == ("broken", standard.FEW_SEEDS)
    assert row["attacks"]["paper"]["trials"] == 0  # though idle workers ran it ahead
