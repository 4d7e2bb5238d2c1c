"""How trials are shared among cases, on a real Optuna study with made-up outcomes."""

from collections import Counter

import optuna
import pytest

from accum.search.study import Study, open_storage
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from accum.store.records import Result
from tests.support import CASES, Invented, outcome, point


def study_of(tmp_path, **search):
    settings = {f"search.{key}": value for key, value in (CASES["search"] | search).items()}
    return Study(Invented(**settings).manifest, open_storage(Folder(tmp_path), None), 6)


def run(study, trials, drops):
    results = []
    for _ in range(trials):
        job = study.ask()
        found = outcome(point(2, drop=drops.get(job.case, 0)))
        results.append(Result(job=job, outcome=found, started=0, finished=0))
        study.tell(results[-1])
    return results


@pytest.mark.parametrize(
    ("drops", "paper"),
    [({"paper": 10, "look": 80}, 5), ({"paper": 80}, 15), ({"paper": 1}, 10)],
)
def test_trials_shift_to_the_better_case_after_a_fair_start(drops, paper, tmp_path):
    cases = [result.job.case for result in run(study_of(tmp_path), 20, drops)]
    assert cases[:8] == ["paper", "look"] * 4 and Counter(cases)["paper"] == paper


def test_a_horizon_is_sampled_like_any_setting(tmp_path):
    """Every best point is at step 2, which says nothing of the horizon that found it."""
    study = study_of(tmp_path, space={"attack.steps": {"low": 10, "high": 1000}})
    jobs = [result.job for result in run(study, 8, {})]
    steps = {c: [job.params["attack.steps"] for job in jobs if job.case == c] for c in study._names}
    assert steps["paper"] == [1000] * 4
    assert sorted((step - 10) * 4 // 991 for step in steps["look"]) == [0, 1, 2, 3]
    told = study._proposers["look"]._evidence.values()
    assert [e.observations[0].params["attack.steps"] for e in told] == steps["look"]


def test_stock_optuna_opens_cases_that_disagree_on_a_key_and_a_kill_keeps_the_case(tmp_path):
    cases = {
        "a": {"space": {"attack.lambda": [1, 2], "attack.mask": {"low": 0, "high": 1}}},
        "b": {"space": {"attack.lambda": [3, 4], "attack.mask": {"low": 2, "high": 3}}},
    }
    first = study_of(tmp_path, cases=cases)
    results, running = run(first, 3, {}), first.ask()
    first._study.enqueue_trial({"case": "b"})
    first._study.ask().suggest_categorical("case", ["a", "b"])
    again = study_of(tmp_path, cases=cases).catch_up(dict(enumerate(results)))
    assert again[0] == running and again[1].case == "b" and again[1].params["attack.mask"] >= 2
    stored = optuna.load_study(study_name=None, storage=sqlite_url(tmp_path / "optuna.db"))
    assert set(stored.trials[1].params) == {
        "case",
        "attack.steps",
        "attack.mask",
        "b/attack.lambda",
    }


@pytest.mark.parametrize(
    "last", [{"attack.momentum": [0.5, 0.9]}, {"attack.steps": {"low": 2, "high": 3}}]
)
def test_twelve_trials_try_all_of_twelve_settings(last, tmp_path):
    space = {"attack.ratio": {"low": 0.1, "high": 0.3, "step": 0.1}} | last
    study = study_of(tmp_path, cases={}, space=space | {"attack.trigger": ["clean", "poisoned"]})
    jobs = [result.job for result in run(study, 13, {None: 5})]
    tried = {tuple(f"{value:.5}" for value in map(str, job.params.values())) for job in jobs[:12]}
    assert len(tried) == 12
