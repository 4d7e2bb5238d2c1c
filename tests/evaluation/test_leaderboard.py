import json

import pytest

from accum.config.loading import load_config
from accum.evaluation.leaderboard import Leaderboard
from accum.store import identity
from accum.store.records import Manifest
from tests.support import ROOT, Invented, outcome, point


def test_an_infeasible_point_never_wins():
    sweep = Invented().trial(outcome(point(5, drop=3), point(9, drop=80, feasible=False)))
    assert sweep.trial(outcome(point(drop=2))).board.best.params["attack.steps"] == 5


def test_the_race_overrules_one_lucky_seed_before_anything_is_confirmed():
    sweep = Invented(search__race=2, search__race_seeds=2)
    for drop in (80, 50, 1):
        sweep.trial(outcome(point(drop=drop)), attack__lambda=drop / 100)
    (_, lucky), (_, steady) = sweep.board.race
    assert sweep.board.confirmation == []
    sweep.answer(lucky, [outcome(point(drop=70)), outcome(point(drop=90, feasible=False))])
    sweep.answer(steady, [outcome(point(drop=40))] * 2)
    board = sweep.board
    assert (board.best.job.trial, board.race_means) == (1, {0: 35, 1: 40})
    assert len({0, *(job.seed for job in [*steady, *board.confirmation])}) == 1 + 2 + 5


def test_only_an_attacker_that_chose_its_moment_may_wait_on_other_seeds():
    for ending, wait in (("fired", 70), ("finished", 0)):
        board = Invented(attack__fire_at=30).trial(outcome(point(30), ending=ending)).board
        params = board.confirmation[0].params
        assert (params["attack.steps"], params["attack.wait"]) == (30, wait)


def test_an_attack_that_picks_its_moment_keeps_its_horizon_on_other_seeds():
    for drops, expected in (((5, 50), (100, 7, None)), ((50, 5), (30, 77, 44))):
        found = outcome(point(30, drop=drops[0]), point(60, drop=drops[1]), ending="fired")
        found.points[0].rehearsed = 44
        sweep = Invented(attack__strategy="lookahead", attack__wait=7).trial(found)
        attack = sweep.board.confirmation[0].config(sweep.config).attack
        assert (attack.steps, attack.wait, attack.fire_at) == expected


@pytest.mark.parametrize(("version", "finished"), [(1, True), (2, True), (3, False)])
def test_only_an_older_folder_is_finished_without_its_baseline_run(version, finished):
    sweep = Invented(defence__name="clip").trial(outcome(point(feasible=False)))
    manifest = sweep.manifest.model_copy(update={"format_version": version, "finished": True})
    assert Leaderboard.of(manifest, sweep.results).finished == finished


def test_only_changes_of_meaning_count():
    config = Invented(data__path="/a").config
    free = {
        "resources.cpus": 4,
        "search.trials": 9,
        "tracking.uri": "x",
        "data.path": "/b",
        "name": "n",
    }
    assert identity.differences(config, config.updated(free)) == []
    assert identity.differences(config, config.updated({"seed": 1})) == ["seed: was 0, now 1"]


def test_a_folder_begun_under_a_former_default_goes_on_with_it():
    given, said = Invented(defence__name="kd", attack__setting="online").config, []
    for sigma, changes in ((0.01, []), (0.5, ["defence.sigma: was 0.5, now null"])):
        stored = given.updated({"defence.sigma": sigma})
        read = identity.continuing(stored, given, said.append)
        assert identity.differences(stored, read) == changes
    assert len(said) == 1 and "keeps defence.sigma: 0.01" in said[0]


@pytest.mark.parametrize(("defence", "kept"), [("validate", "restore"), ("none", None)])
def test_a_folder_of_version_1_keeps_the_rollback_that_made_its_results(defence, kept):
    values = json.loads((ROOT / "tests/fixtures/format-1/sweep/sweep.json").read_text())
    values["config"]["defence"]["name"] = defence
    given = load_config(ROOT / "tests/fixtures/format-1/config.yaml", {"defence.name": defence})
    read = identity.continuing(Manifest(**values).config, given, print)
    assert read.defence.rollback_momentum == kept


def test_with_nothing_feasible_the_baselines_get_the_largest_budget_against_a_defence():
    sweep = Invented(attack__setting="online")
    for defence, epsilon in (("none", 0.3), ("kd", 0.1), ("kd", 0.2)):
        sweep.trial(outcome(point(feasible=False)), defence__name=defence, attack__epsilon=epsilon)
    (job,) = sweep.board.baseline_run
    assert (job.trial, job.params["attack.steps"]) == (2, 100)
