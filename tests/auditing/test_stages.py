"""Which runs an audit asks for next: early stops, the race, fresh seeds and fewer clients."""

import pytest

from accum.auditing.standard import aimed_at
from accum.evaluation.breaks import fresh_seeds
from tests.auditing.made_up import (
    CASES,
    fell,
    finish,
    ran,
    row_of,
    searched,
    with_a_challenger,
    with_a_slow_attack,
)
from tests.support import Invented, outcome, point


def peaked_early(rehearsed, **overrides):
    found = ran(0)
    found.points.insert(0, point(4, drop=5).model_copy(update={"rehearsed": rehearsed}))
    return searched(**overrides).trial(found, case="look", attack__strategy="lookahead")


@pytest.mark.parametrize(("rehearsed", "expected"), [(9.9, (100, 0, None)), (10, (4, 96, 10))])
def test_fresh_seeds_never_settle_for_a_drop_that_breaks_nothing(rehearsed, expected):
    sweep = peaked_early(rehearsed)
    attack = sweep.board.confirmation[0].config(sweep.config).attack
    assert (attack.steps, attack.wait, attack.fire_at) == expected
    assert sweep.board.baseline_run[0].params["attack.fire_at"] == rehearsed
    assert row_of([ran(0)] * 10, sweep).outcome == "held"


def test_fresh_seeds_run_all_the_steps_of_an_attack_whose_best_step_was_harmless():
    found = outcome(point(2, drop=5), point(20, drop=0))
    steps = [searched(found, search__horizon=h).board.confirmation[0].params for h in (1000, None)]
    assert [params["attack.steps"] for params in steps] == [20, 2]


def test_stored_seeds_that_settled_for_such_a_drop_stay_but_do_not_show_that_it_held():
    sweep = peaked_early(2.4, search__horizon=None)
    seeds, winner = fresh_seeds(sweep.config, "confirmation"), sweep.board.winner
    stored = [winner.again("confirmation", seed) for seed in seeds]
    row = row_of([ran(0)] * 10, sweep.answer(stored, [ran(0)] * 10))
    assert sweep.board.finished and sweep.board.confirmation == stored
    assert row.outcome == "undecided" and "a drop of only 2.4" in str(row.warnings)


@pytest.mark.parametrize(("raced", "tried"), [((0, 0, 0), 1), ((60, 0, 0), 1), ((10, 10, 0), 0)])
def test_every_attack_gets_other_seeds_unless_a_leader_breaks_two(raced, tried):
    board = with_a_challenger(ran(0), raced).board
    assert len(board.challengers) == tried and bool(board.confirmation) == (not tried)


def test_an_attack_that_fails_only_on_the_sweeps_seed_is_the_one_confirmed():
    sweep = with_a_challenger(ran(0), search__fewest_clients=True, defence__name="median")
    sweep.answer(sweep.board.challengers[0][1], [ran(49), ran(2), ran(50)])
    assert {job.case for job in sweep.board.confirmation} == {"sleep"}
    fewer = sweep.answer(sweep.board.confirmation, [ran(50)] * 10).board.bisection.jobs
    assert [(job.case, job.params["federation.malicious"]) for job in fewer] == [("sleep", 1)] * 2
    assert sweep.answer(fewer, [ran(50)] * 2).board.bisection.fewest == 1


def test_before_held_every_attack_runs_on_every_fresh_seed_the_liveliest_first():
    row = row_of([ran(0)] * 10, sweep := with_a_slow_attack(search__harm=20))
    seeds = fresh_seeds(sweep.config, "confirmation")
    assert [rival.case for rival in sweep.board.rivals] == ["slow", "paper"]
    assert all([job.seed for job in rival.jobs] == seeds for rival in sweep.board.rivals)
    attack = sweep.board.rivals[0].jobs[0].config(sweep.config).attack
    assert (attack.steps, attack.settle_for) == (1000, 25)
    assert (row.outcome, row.horizon) == ("held", 1000) and "All 3 attacks" in row.reason


@pytest.mark.parametrize("case", ["blur", "quiz"])
def test_a_higher_limit_attacks_a_finished_folder_again_with_higher_aims(case):
    """``blur`` is the winner, and ``quiz`` runs after it."""

    def cases(limit):
        usual = {n: {"attack.strategy": n, "attack.settle_for": 12.5} for n in ("blur", "quiz")}
        return {name: aimed_at(each, 1.25 * limit) for name, each in usual.items()}

    def aims():
        (attack,) = (each for each in sweep.board.on_fresh_seeds if each.case == case)
        config = attack.jobs[0].config(sweep.config).attack
        return config.settle_for, config.fall

    sweep = Invented(search__confirm=10, search__cases=cases(10), search__horizon=1000)
    for (name, fixed), drop in zip(cases(10).items(), (3, 1), strict=True):
        sweep.trial(ran(drop), case=name, **{k.replace(".", "__"): v for k, v in fixed.items()})
    assert finish(sweep).board.finished and aims() == (12.5, 14)
    sweep.config = sweep.config.updated({"search.cases": cases(30)})
    assert not sweep.board.finished
    assert finish(sweep).board.finished and aims() == (37.5, 42)


def test_a_search_stops_only_at_a_drop_that_other_seeds_repeat():
    sweep = Invented(search__stop_at=30, search__race_seeds=3).trial(outcome(point(drop=29)))
    assert sweep.board.contenders == []
    for drops, early_winner in (((20, 20, 20), False), ((90, 9, 9), False), ((50, 45, 0), True)):
        sweep.trial(outcome(point(drop=80 if early_winner else 85)))
        _, jobs = sweep.board.contenders[-1]
        assert sweep.board.winner is None
        assert {job.seed for job in jobs}.isdisjoint(fresh_seeds(sweep.config, "confirmation"))
        sweep.answer(jobs, [outcome(point(drop=drop)) for drop in drops])
        assert (sweep.board.early_winner is not None) == early_winner
    assert sweep.board.winner.job.trial == 3


def test_a_smaller_drop_ends_the_search_once_every_case_has_had_a_trial():
    sweep = Invented(search__stop_at=50, search__settle_at=20, search__cases=CASES)
    assert sweep.trial(outcome(point(drop=30)), case="paper").board.contenders == []
    ((first, jobs),) = sweep.trial(outcome(point(drop=25)), case="look").board.contenders
    sweep.answer(jobs, [outcome(point(drop=21))] * 3)
    assert first.job.trial == sweep.board.early_winner.job.trial == 0


def test_a_smaller_drop_need_not_wait_for_the_slow_cases():
    bars = {"search__stop_at": 50, "search__settle_at": 20, "search__settle_after": 1}
    sweep = Invented(search__cases=CASES, **bars).trial(outcome(point(drop=30)), case="paper")
    assert [candidate.job.case for candidate, _ in sweep.board.contenders] == ["paper"]


@pytest.mark.parametrize("attendance", ["fixed", "random"])
@pytest.mark.parametrize("enough", [1, 2, 3, 5, 10, 11])
def test_bisection_finds_the_fewest_clients(enough, attendance):
    """Only the second attack works. With one client too few it has luck on the search's seed."""
    sweep = searched(
        search__fewest_clients=True, federation__attendance=attendance, search__horizon=None
    )
    sweep.trial(ran(50 if enough <= 2 else 0), case="look", attack__strategy="lookahead")
    sweep.answer(sweep.board.confirmation, [ran(50 if enough <= 2 else 0)] * 10)
    while jobs := sweep.board.missing(sweep.board.bisection.jobs):
        for job in jobs:
            config = job.config(sweep.config)
            assert (config.tolerated, config.federation.attendance) == (2, "fixed")
            works = config.federation.malicious + (job.seed == 0) >= enough and job.case == "look"
            sweep.add(job, ran(50 if works else 0))
    assert sweep.board.bisection.fewest == (enough if enough <= 10 else None)


def test_the_one_step_attack_counts_among_fewer_clients_where_it_was_measured():
    sweep = searched(search__fewest_clients=True, search__horizon=None)
    sweep.answer(sweep.board.confirmation, [ran(0)] * 10)
    while jobs := sweep.board.missing(sweep.board.bisection.jobs):
        sweep.answer(
            jobs, [ran(0, direct=50 * (j.params["federation.malicious"] >= 4)) for j in jobs]
        )
    assert sweep.board.bisection.fewest == 4


def test_a_fall_between_readings_settles_an_audits_search_after_the_single_steps():
    fallen = fell(60)
    fallen.points.insert(0, point(4, drop=1))
    for horizon, claims in ((None, ["look"]), (1000, ["look", "paper"])):
        bars = {"search__stop_at": 50, "search__settle_at": 15, "search__horizon": horizon}
        sweep = Invented(search__cases=CASES, **bars).trial(fallen, case="paper")
        assert sweep.board.contenders == []
        ((_, jobs),) = sweep.trial(ran(20), case="look").board.contenders
        contenders = sweep.answer(jobs, [ran(0)] * 3).board.contenders
        assert [candidate.job.case for candidate, _ in contenders] == claims
    sweep.answer(contenders[1][1], [fell(60), fell(20), ran(0)])
    assert sweep.board.early_winner.job.case == "paper"
