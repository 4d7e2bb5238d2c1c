import pytest

from accum.evaluation.procedure.boards import board_of
from tests.support import Invented, outcome, point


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
    assert board_of(manifest, sweep.results).finished == finished


def test_with_nothing_feasible_the_baselines_get_the_largest_budget_against_a_defence():
    sweep = Invented(attack__setting="online")
    for defence, epsilon in (("none", 0.3), ("kd", 0.1), ("kd", 0.2)):
        sweep.trial(outcome(point(feasible=False)), defence__name=defence, attack__epsilon=epsilon)
    (job,) = sweep.board.baseline_run
    assert (job.trial, job.params["attack.steps"]) == (2, 100)


@pytest.mark.parametrize(("ending", "steps"), [("fired", 100), ("finished", 10)])
def test_a_users_attack_that_chose_its_moment_keeps_its_deadline_on_fresh_seeds(ending, steps):
    sweep = Invented(attack__factory="mine:Attack").trial(outcome(point(10), ending=ending))
    assert {job.params["attack.steps"] for job in sweep.board.confirmation} == {steps}
