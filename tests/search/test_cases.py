"""How trials are shared among cases, on a real Optuna study with made-up outcomes."""

from collections import Counter

import optuna
import pytest

from accum.search.study import Study, open_storage
from accum.search.trials import Trials
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from tests.support import CASES, Invented, outcome, point


def sweep_of(**search):
    settings = CASES["search"] | {"parallel": 0} | search
    return Invented(**{f"search.{key}": value for key, value in settings.items()})


def run(sweep, count, drops):
    trials = Trials(sweep.config, sweep.results, {})
    for number in range(count):
        job = trials.get(number)
        sweep.add(job, outcome(point(2, drop=drops.get(job.case, 0))))
    return trials


@pytest.mark.parametrize(
    ("drops", "paper"),
    [({"paper": 10, "look": 80}, 5), ({"paper": 80}, 15), ({"paper": 1}, 10)],
)
def test_trials_shift_to_the_better_case_after_a_fair_start(drops, paper):
    cases = [job.case for job in run(sweep_of(), 20, drops).up_to(20)]
    assert cases[:8] == ["paper", "look"] * 4 and Counter(cases)["paper"] == paper


def test_a_horizon_is_sampled_like_any_setting():
    """Every best point is at step 2, which says nothing of the horizon that found it."""
    trials = run(sweep_of(space={"attack.steps": {"low": 10, "high": 1000}}), 9, {})
    jobs, cases = trials.up_to(8), ("paper", "look")
    steps = {c: [job.params["attack.steps"] for job in jobs if job.case == c] for c in cases}
    assert steps["paper"] == [1000] * 4
    assert sorted((step - 10) * 4 // 991 for step in steps["look"]) == [0, 1, 2, 3]
    told = trials._proposers["look"]._evidence.values()
    assert [e.observations[0].params["attack.steps"] for e in told] == steps["look"]


def test_stock_optuna_opens_cases_that_disagree_on_a_key(tmp_path):
    cases = {
        "a": {"space": {"attack.lambda": [1, 2], "attack.mask": {"low": 0, "high": 1}}},
        "b": {"space": {"attack.lambda": [3, 4], "attack.mask": {"low": 2, "high": 3}}},
    }
    sweep = sweep_of(cases=cases)
    study, jobs = Study(sweep.manifest, open_storage(Folder(tmp_path), None)), run(sweep, 3, {})
    for job in jobs.up_to(3):
        study.start(job)
    assert study.resume({}) == dict(enumerate(jobs.up_to(3)))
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
def test_twelve_trials_try_all_of_twelve_settings(last):
    space = {"attack.ratio": {"low": 0.1, "high": 0.3, "step": 0.1}} | last
    sweep = sweep_of(cases={}, space=space | {"attack.trigger": ["clean", "poisoned"]})
    jobs = run(sweep, 13, {None: 5}).up_to(13)
    tried = {tuple(f"{value:.5}" for value in map(str, job.params.values())) for job in jobs[:12]}
    assert len(tried) == 12
