"""The real schedule on simulated workers: results follow from the config alone."""

import random
import tempfile
from functools import cache
from pathlib import Path

import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import accum
from accum.config.loading import load_config
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.summary import summarise
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from benchmarks.simulated import simulate
from tests.auditing.made_up import ran
from tests.evaluation.test_floors import guarded
from tests.support import outcome, point

LAMBDA = {"attack.lambda": {"low": 0.01, "high": 1, "log": True}}
SPACE = LAMBDA | {"attack.momentum": {"low": 0, "high": 0.95}}
ATTACKS = {name: {"attack.strategy": name} for name in ("greedy", "flatten", "blur", "sleeper")}
AUDIT = {"horizon": 100, "confirm": 4, "confirm_broken": 2, "race": 2, "fewest_clients": True}
SEARCHES = {
    "mean": {"trials": 15, "space": SPACE},
    "bold": {"trials": 15, "space": SPACE, "seeds": 1, "start": "bold", "race": 2},
    "cases": {"trials": 14, "parallel": 1, "cases": {n: {"space": LAMBDA} for n in "ab"}},
    "stop": {"trials": 30, "space": SPACE, "stop_at": 58, "race_seeds": 2},
    "grid": {"sampler": "grid", "repeats": 2, "space": {"attack.lambda": [0.1, 0.2, 0.4]}},
    "audit, broken at once": AUDIT | {"cases": ATTACKS},
    "audit, broken late": AUDIT | {"cases": ATTACKS, "harm": 30},
    "audit, held": AUDIT | {"cases": ATTACKS, "harm": 90},
}


def config_of(search, **changes):
    search = {"min_accuracy": 90, "confirm": 2} | search | changes
    return load_config({"attack": {"steps": 100}, "search": search})


def made_up(task):
    """The paper's attack does more with a larger λ, until it is caught. ``blur`` takes 20 points,
    and ``sleeper`` takes 50 on every seed but the sweep's."""
    attack, seed = task.config.attack, task.config.seed
    noise = random.Random(repr((seed, attack.model_dump()))).uniform(0, 4)
    if attack.strategy != "accumulative":
        return ran(noise + {"blur": 20, "sleeper": 50 * (seed != 0)}.get(attack.strategy, 0))
    rate = task.config.get("attack.lambda")
    steps = [
        step for step in (10, 20) if step < attack.steps and task.job.kind in ("trial", "race")
    ]
    drops = {step: noise + 120 * min(rate, 0.7) * step / 100 for step in [*steps, attack.steps]}
    return outcome(*(point(step, 96 - d / 20, d, feasible=rate < 0.7) for step, d in drops.items()))


def reported(path):
    """All that the folder says, apart from times."""
    manifest, results = Folder(path).manifest(), Folder(path).results()
    study = optuna.load_study(study_name=None, storage=sqlite_url(path / "optuna.db"))
    return {
        "results": {key: (result.job, result.outcome) for key, result in results.items()},
        "summary": summarise(manifest, board_of(manifest, results)).model_dump(),
        "study": [(trial.params, trial.values) for trial in study.trials],
    }


@cache
def on_one_worker(name):
    with tempfile.TemporaryDirectory() as scratch:
        simulate({Path(scratch): config_of(SEARCHES[name])}, 1, made_up, lambda task: 1)
        return reported(Path(scratch))


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
@settings(max_examples=3)
@given(
    workers=st.lists(st.integers(1, 64), min_size=1, max_size=3),
    seed=st.integers(0, 1000),
)
def test_workers_order_losses_and_kills_change_nothing(name, workers, seed):
    rng, lost = random.Random(seed), set()

    def is_lost(task):
        return task.name not in lost and rng.random() < 0.2 and not lost.add(task.name)

    with tempfile.TemporaryDirectory() as scratch:
        sweeps = {Path(scratch): config_of(SEARCHES[name])}
        kills = [*(rng.randint(1, 15) for _ in workers), None]
        for width, kill in zip([*workers, workers[0]], kills, strict=True):
            simulate(sweeps, width, made_up, lambda _: rng.lognormvariate(0, 2), is_lost, kill)
        assert reported(Path(scratch)) == on_one_worker(name)
        assert not (Path(scratch) / "ahead").exists()


def test_the_made_up_sweeps_take_the_paths_that_their_names_say():
    found = {name: on_one_worker(name)["summary"] for name in SEARCHES}
    assert all(summary["finished"] for summary in found.values())
    assert found["stop"]["search"]["stopped_early"] and 1 < found["stop"]["trials"]["complete"] < 30
    assert (found["mean"]["best"]["seeds"], len(found["mean"]["front"])) == (8, 3)
    audits = [found[name] for name in SEARCHES if name.startswith("audit")]
    assert [summary["best"]["case"] for summary in audits[:2]] == ["blur", "sleeper"]
    assert [summary["trials"]["complete"] for summary in audits] == [3, 4, 4]
    assert [len(summary["confirmation"]["runs"]) for summary in audits] == [2, 2, 4]


def test_a_trial_follows_from_exactly_the_results_below_its_number_less_parallel(tmp_path):
    def lambdas(changed):
        def outcome_of(task):
            return outcome(point(30), caught_at=30) if task.job.trial == changed else made_up(task)

        path, config = tmp_path / str(changed), config_of(SEARCHES["bold"], trials=8, parallel=2)
        simulate({path: config}, 8, outcome_of, lambda task: 1)
        return [params["attack.lambda"] for params, _ in reported(path)["study"]]

    usual, other = lambdas(None), lambdas(3)
    assert other[:6] == usual[:6] and other[6] != usual[6]


class Notices(accum.Progress):
    def __init__(self):
        self.texts = []

    def notice(self, text):
        self.texts.append(text)


@pytest.mark.slow
def test_extending_gives_what_asking_at_once_would_and_keeps_parallel(tmp_path):
    search, notices = SEARCHES["mean"], Notices()
    for trials in (5, 30):
        config = config_of(search, trials=trials)
        simulate({tmp_path / "a": config}, 2, made_up, lambda task: 1, progress=notices)
    simulate({tmp_path / "b": config_of(search, trials=30, parallel=3)}, 7, made_up, lambda _: 1)
    extended, at_once = reported(tmp_path / "a"), reported(tmp_path / "b")
    for found in (extended, at_once):
        del found["summary"]["devices"]  # it counts the runs of an earlier winner too
    assert (extended["study"], extended["summary"]) == (at_once["study"], at_once["summary"])
    assert notices.texts == ["This folder keeps search.parallel: 3."]
    with pytest.raises(accum.InputError, match=r"search\.parallel: was 3, now 9"):
        simulate({tmp_path / "a": config_of(search, parallel=9)}, 1, made_up, lambda task: 1)


@pytest.mark.parametrize(("workers", "parallel", "told"), [(2, 3, 0), (4, 3, 1), (4, 12, 0)])
def test_it_says_which_parallel_would_fill_the_cluster(workers, parallel, told, tmp_path):
    config, notices = config_of(SEARCHES["bold"], parallel=parallel), Notices()
    rng = random.Random(0)
    simulate({tmp_path: config}, workers, made_up, lambda _: rng.uniform(1, 3), progress=notices)
    assert sum("search.parallel: 12 would keep them busy" in text for text in notices.texts) == told
    assert len(notices.texts) == told


def test_every_outcome_is_settled_before_any_details(tmp_path):
    ran_in_turn = []

    def outcome_of(task):
        ran_in_turn.append((task.sweep, task.job.kind))
        return made_up(task)

    names = ("audit, broken at once", "audit, broken late")
    sweeps = {tmp_path / name: config_of(SEARCHES[name]) for name in names}
    simulate(sweeps, 1, outcome_of, lambda task: 1)
    is_detail = [kind not in ("trial", "race") for _, kind in ran_in_turn]
    assert is_detail == sorted(is_detail)
    kinds = [kind for sweep, kind in ran_in_turn if sweep == names[0]]
    assert kinds[:5] == ["trial", "trial", "race", "trial", "race"]
    assert kinds[5:] == [*["confirmation"] * 2, "watch", *["clients"] * 2]


def test_the_leader_is_confirmed_while_the_last_trial_runs(tmp_path):
    config = config_of({"trials": 4, "space": LAMBDA, "race": 0})

    def seconds_of(task):
        return 50 if task.job and (task.job.kind, task.job.trial) == ("trial", 3) else 1

    simulate({tmp_path: config}, 4, lambda task: ran(40 - task.job.trial), seconds_of)
    ends = {
        r.job.kind: r.finished
        for r in sorted(Folder(tmp_path).results().values(), key=lambda r: r.finished)
    }
    assert ends["confirmation"] < ends["trial"]


def test_runs_of_an_earlier_guard_stay_readable_but_get_no_others_beside_them(tmp_path):
    def run(trials):
        config = config_of({"trials": trials, "space": LAMBDA})
        simulate({tmp_path: config}, 1, lambda task: earlier, lambda task: 1)
        return reported(tmp_path)

    (earlier := guarded(86)).guard.every = None
    assert run(2) == run(2)
    with pytest.raises(accum.InputError, match="holds runs of an earlier guard"):
        run(3)
