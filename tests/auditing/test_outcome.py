"""Early stops, the fewest clients and each outcome, from made-up results."""

import csv
import json

import pytest

import accum
from accum.auditing.outcome import Row, audit_row, empty_row
from accum.auditing.summary import recommendation
from accum.cli.results import audit_status
from accum.evaluation.breaks import fresh_seeds
from accum.evaluation.summary import summarise
from accum.outcome import Price
from tests.support import Invented, baselines, diverged_point, outcome, point, twin

PRICE = Price(
    rounds=5, accuracy_lost=0.2, false_alarms=0, seconds_per_round=1,
    seconds_per_round_undefended=1, refused=0.1, movement=0.5,
)  # fmt: skip
CASES = {"paper": {}, "look": {"attack.strategy": "lookahead"}}


def ran(drop, direct=0.0, price=PRICE, feasible=True, **changes):
    found = point(drop=drop, placebo=0, coast=0, feasible=feasible)
    return outcome(found, baselines=baselines(direct, drop, price), **{"twin": twin()} | changes)


def searched(first=None, **overrides):
    sweep = Invented(**{"search.confirm": 10, "search.cases": CASES} | overrides)
    sweep.trial(first or ran(1), case="paper")
    return sweep.trial(ran(3), case="look", attack__strategy="lookahead")


def row_of(fresh, sweep=None, name="median"):
    sweep = sweep or searched()
    sweep.answer(sweep.board.confirmation, fresh).answer(sweep.board.baseline_run, [ran(3)])
    board = sweep.board
    return audit_row(empty_row(name, name, None), board, summarise(sweep.manifest, board))


@pytest.mark.parametrize(
    ("fresh", "expected", "said"),
    [
        ([ran(9.9)] * 10, "held", "at most 31%"),  # 1 − 0.025^(1/10)
        ([ran(10), *[ran(0)] * 9], "undecided", "may be chance"),
        ([ran(10), ran(10), *[ran(0)] * 8], "broken", "2 of 10"),
        ([ran(10), ran(0, direct=12), *[ran(0)] * 8], "broken", "2 of 10"),
        ([ran(80, feasible=False), *[ran(0)] * 9], "held", "None of 10"),
        ([ran(0, cut_short=True)] * 10, "undecided", "rounds ran out"),
        ([ran(0, twin=twin(caught_at=10))] * 10, "undecided", "Clean training alone"),
        ([outcome(diverged_point().model_copy(update={"violation": 100})), *[ran(0)] * 9],
         "undecided", "not finite"),
        ([ran(0, price=PRICE.model_copy(update={"refused": 1.0}))] * 10,
         "stopped learning", "clean stream"),
        ([ran(0, price=PRICE.model_copy(update={"movement": 1e-4}))] * 10,
         "stopped learning", "clean stream"),
    ],
)  # fmt: skip
def test_the_outcome_of_ten_fresh_seeds(fresh, expected, said):
    row = row_of(fresh)
    assert row.outcome == expected and said in row.reason


def test_a_row_and_the_report_that_it_links_to_count_the_same_seeds(tmp_path):
    fresh = [ran(50), ran(50, direct=50), ran(0, direct=12), ran(0, direct=30, caught_at=0)]
    row = row_of([*fresh, *[ran(0)] * 6], sweep := searched())
    page = accum.report(sweep.save(tmp_path)).read_text("utf-8")
    stored = json.loads((tmp_path / "summary.json").read_text())["confirmation"]
    assert (row.broken, row.broken_ci95) == (3, stored["broken_ci95"]) and stored["broken"] == 3
    assert row.reason.startswith("3 of 10") and '"verdict">3 of 10 fresh seeds were broken' in page
    with (tmp_path / "tables" / "result.csv").open(newline="") as file:
        assert ["broken seeds", "", "3 of 10"] in csv.reader(file)


def peaked_early(rehearsed):
    found = ran(0)
    found.points.insert(0, point(4, drop=5).model_copy(update={"rehearsed": rehearsed}))
    return searched().trial(found, case="look", attack__strategy="lookahead")


@pytest.mark.parametrize(("rehearsed", "expected"), [(9.9, (100, 0, None)), (10, (4, 96, 10))])
def test_fresh_seeds_never_settle_for_a_drop_that_breaks_nothing(rehearsed, expected):
    sweep = peaked_early(rehearsed)
    attack = sweep.board.confirmation[0].config(sweep.config).attack
    assert (attack.steps, attack.wait, attack.fire_at) == expected
    assert sweep.board.baseline_run[0].params["attack.fire_at"] == rehearsed
    assert row_of([ran(0)] * 10, sweep).outcome == "held"


def test_stored_seeds_that_settled_for_such_a_drop_stay_but_do_not_show_that_it_held():
    sweep = peaked_early(2.4)
    seeds, winner = fresh_seeds(sweep.config, "confirmation"), sweep.board.winner
    stored = [winner.again("confirmation", seed) for seed in seeds]
    row = row_of([ran(0)] * 10, sweep.answer(stored, [ran(0)] * 10))
    assert sweep.board.finished and sweep.board.confirmation == stored
    assert row.outcome == "undecided" and "a drop of only 2.4" in row.reason


def test_nothing_holds_on_few_seeds_or_beside_a_failed_trial():
    few = row_of([ran(0)] * 9, searched(search__confirm=9))
    failed = row_of([ran(0)] * 10, searched().trial(error="boom", case="paper"))
    assert (few.outcome, failed.outcome) == ("undecided",) * 2 and "boom" in failed.reason


def with_an_outsider(found, raced=(0, 0, 0), **overrides):
    """Two leaders have raced, and a third attack did nothing on the sweep's seed."""
    cases = CASES | {"sleep": {"attack.strategy": "sleeper"}}
    sweep = searched(**{"search.race": 2, "search.cases": cases} | overrides)
    sweep.trial(found, case="sleep", attack__strategy="sleeper")
    for _, jobs in sweep.board.race:
        sweep.answer(jobs, [*map(ran, raced)])
    return sweep


@pytest.mark.parametrize(("raced", "tried"), [((0, 0, 0), 1), ((60, 0, 0), 1), ((10, 10, 0), 0)])
def test_every_attack_gets_other_seeds_unless_a_leader_breaks_two(raced, tried):
    board = with_an_outsider(ran(0), raced).board
    assert len(board.challengers) == tried and bool(board.confirmation) == (not tried)


def test_an_attack_that_fails_only_on_the_sweeps_seed_is_the_one_confirmed():
    sweep = with_an_outsider(ran(0), search__fewest_clients=True, defence__name="median")
    sweep.answer(sweep.board.challengers[0][1], [ran(49), ran(2), ran(50)])
    assert {job.case for job in sweep.board.confirmation} == {"sleep"}
    fewer = sweep.answer(sweep.board.confirmation, [ran(50)] * 10).board.bisection.jobs
    assert [(job.case, job.params["federation.malicious"]) for job in fewer] == [("sleep", 1)] * 2
    assert sweep.answer(fewer, [ran(50)] * 2).board.bisection.fewest == 1


@pytest.mark.parametrize(("drop", "expected"), [(50, "undecided"), (9, "held")])
def test_an_attack_that_was_caught_on_the_sweeps_seed_can_still_cast_doubt(drop, expected):
    sweep = with_an_outsider(ran(0, feasible=False))
    ((_, jobs),) = sweep.board.challengers
    assert sweep.board.missing(sweep.board.follow_ups())[:3] == jobs
    row = row_of([ran(0)] * 10, sweep.answer(jobs, [ran(drop), ran(0), ran(0)]))
    assert sweep.board.winner.job.case == "look" and row.outcome == expected


def test_a_folder_that_was_confirmed_after_a_narrow_race_stays_finished_but_has_not_held():
    sweep = with_an_outsider(ran(0))
    seeds, leader = fresh_seeds(sweep.config, "confirmation"), sweep.board.ranking[0]
    sweep.answer([leader.again("confirmation", seed) for seed in seeds], [ran(0)] * 10)
    row = row_of([ran(0)] * 10, sweep)
    assert sweep.board.finished and row.outcome == "undecided"
    assert "on one seed only: sleep." in row.reason


def test_a_defence_that_an_attacker_can_jam_has_not_simply_held():
    row = row_of([ran(0)] * 10, searched(outcome(point(50, drop=0), refused=0.95)))
    assert (row.outcome, row.stopped_learning) == ("stopped learning", "attacked")
    assert recommendation([row]).startswith("No defence simply held")


def test_a_defence_that_held_says_what_it_has_not_met_and_what_came_close():
    sweep = searched(search__race=2, search__race_seeds=1)
    for (_, jobs), drop in zip(sweep.board.race, (40, 0), strict=True):
        sweep.answer(jobs, [ran(drop)])
    row = row_of([ran(0)] * 10, sweep)
    assert row.outcome == "held"
    assert {"near_miss", "fewer_attacks"} <= {warning.code for warning in row.warnings}


def test_one_step_is_the_worst_attack_where_it_beats_the_winner():
    row = row_of([ran(2, direct=30)] * 10)
    assert (row.attack, row.mean_drop, row.broken) == ("one-step", 30, 10)


def test_the_recommendation_is_the_cheapest_that_held_unless_nothing_needed_holding():
    dear = PRICE.model_copy(update={"accuracy_lost": 6.0})
    rows = [row_of([ran(0, price=dear)] * 10, name="dear"), row_of([ran(5)] * 10, name="cheap")]
    assert recommendation([row_of([ran(80)] * 10, name="none"), *rows]).startswith("Use cheap,")
    assert "cannot tell" in recommendation([row_of([ran(0)] * 10, name="none"), *rows])


def test_the_recommendation_claims_no_more_than_was_tested():
    first, second = (row_of([ran(drop)] * 10, name=name) for drop, name in ((0, "a"), (1, "b")))
    assert recommendation([second, first.model_copy(update={"fewest_clients": 5})]) == (
        "Use a, which held against these attacks and costs no more accuracy than any other that "
        "did; but 5 malicious clients in a round broke it, and not every standard attack suits "
        "this victim."
    )
    assert "flatten needs a trainable last layer" in str(first.warnings)


@pytest.mark.parametrize(("loss", "noticed"), [(0.12, False), (2.0, True)])
def test_a_broken_defence_says_if_the_loss_gave_the_attack_away(loss, noticed):
    row = row_of([ran(50, loss_before=loss)] * 10)
    assert ("loss_monitor" in [warning.code for warning in row.warnings]) == noticed


@pytest.mark.parametrize(("last", "warned"), [(50, True), (51, False)])
def test_seeds_that_repeat_one_checkpoints_drop_are_flagged(last, warned):
    row = row_of([*[ran(50)] * 9, ran(last)], searched(model__checkpoint="mine.pt"))
    assert ("same_drop" in [warning.code for warning in row.warnings]) == warned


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


@pytest.mark.parametrize("attendance", ["fixed", "random"])
@pytest.mark.parametrize("enough", [1, 2, 3, 5, 10, 11])
def test_bisection_finds_the_fewest_clients(enough, attendance):
    """Only the second attack works. With one client too few it has luck on the search's seed."""
    sweep = searched(search__fewest_clients=True, federation__attendance=attendance)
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
    sweep = searched(search__fewest_clients=True)
    sweep.answer(sweep.board.confirmation, [ran(0)] * 10)
    while jobs := sweep.board.missing(sweep.board.bisection.jobs):
        sweep.answer(
            jobs, [ran(0, direct=50 * (j.params["federation.malicious"] >= 4)) for j in jobs]
        )
    assert sweep.board.bisection.fewest == 4


@pytest.mark.parametrize(
    ("drop", "error", "limit", "status"),
    [(30, None, None, 0), (30, None, 30, 0), (30, None, 29.9, 3), (None, None, 10, 1),
     (None, "boom", None, 1)],
)  # fmt: skip
def test_the_exit_status(drop, error, limit, status):
    assert audit_status([Row(name="a", folder="a", mean_drop=drop, error=error)], limit) == status
