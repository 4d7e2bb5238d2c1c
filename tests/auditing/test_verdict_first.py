"""What an audit spends on a defence that is broken, holds, or has a proof."""

import pytest

import accum
from accum.auditing import planning, standard
from accum.auditing.columns import terminal_table
from accum.auditing.outcome import audit_row
from accum.auditing.planning import Planner
from accum.auditing.rows import empty_row
from accum.config.loading import load_config
from accum.evaluation.slices import lost_slices
from accum.evaluation.summary import summarise
from accum.outcome import Slice
from tests.auditing.made_up import CASES, PRICE, fell, finish, ran, searched, with_a_challenger
from tests.support import TINY, contents, outcome, point, twin

BRIEF = {"search.confirm_broken": 3}


def row_of(sweep):
    summary = summarise(sweep.manifest, sweep.board)
    return audit_row(empty_row("median", "median", None), sweep.board, summary)


def kinds(sweep):
    return [result.job.kind for result in sweep.results.values() if result.job.kind != "trial"]


@pytest.mark.parametrize("raced", [[10], [0, 0, 10]])
def test_two_broken_seeds_settle_the_outcome_before_any_fresh_seed(raced):
    sweep = searched(ran(10), **BRIEF)
    for drop in raced:
        assert row_of(sweep).outcome == "undecided" and not sweep.board.settled
        sweep.answer(sweep.board.missing(sweep.board.follow_ups()), [ran(drop)])
    row = row_of(sweep)
    assert (row.outcome, row.attack, row.seeds, row.mean_drop) == ("broken", "paper", 0, None)
    assert sweep.board.settled and not sweep.board.finished


@pytest.mark.parametrize(("raced", "winner"), [([50, 50], "look"), ([50, 0, 0], None), ([0], None)])
def test_the_likeliest_attack_gets_a_second_seed_if_it_fails_on_the_sweeps(raced, winner):
    sweep = searched(**BRIEF)
    for drop in raced:
        assert sweep.board.is_racing
        sweep.answer(sweep.board.missing(sweep.board.follow_ups()), [ran(drop)])
    early = sweep.board.early_winner
    assert not sweep.board.is_racing and (early and early.job.case) == winner


def test_a_broken_row_stays_broken_whatever_its_few_fresh_seeds_show():
    sweep = searched(ran(50), **BRIEF)
    row = row_of(finish(sweep, lambda job: ran(50 * (job.kind == "race"))))
    assert (row.outcome, row.broken, row.seeds, row.mean_drop) == ("broken", 0, 3, 0)
    assert "The search broke 2 of its own seeds" in row.reason
    assert kinds(sweep) == ["race", *["confirmation"] * 3]


def test_a_fall_between_readings_ends_the_search_too():
    (fallen := fell(60)).points.insert(0, point(4, drop=1))
    sweep = finish(searched(fallen, **BRIEF), lambda job: fell(60))
    assert row_of(sweep).fell_between_readings and kinds(sweep).count("watch") == 1


def test_a_defence_that_holds_gets_all_that_it_got_before():
    sweeps = [
        finish(
            with_a_challenger(ran(0), defence__name="median", search__fewest_clients=True, **how)
        )
        for how in (BRIEF, {})
    ]
    assert sweeps[0].results.keys() >= sweeps[1].results.keys()
    assert [(row.outcome, row.seeds) for row in map(row_of, sweeps)] == [("held", 10)] * 2


@pytest.mark.parametrize(("fresh", "expected"), [(0, "undecided"), (50, "broken")])
def test_one_seed_of_the_search_and_one_fresh_seed_are_a_break(fresh, expected):
    sweep = searched(ran(50), **BRIEF)
    sweep.answer(sweep.board.racing(sweep.board.ranking[0]), [ran(0)] * 3)
    sweep.answer(sweep.board.missing(sweep.board.follow_ups()), [ran(0)])
    sweep.answer(sweep.board.confirmation, [ran(fresh), *[ran(0)] * 9])
    assert row_of(finish(sweep)).outcome == expected
    assert ("rival" in kinds(sweep)) == (expected != "broken")


@pytest.mark.parametrize(("refused", "seeds"), [(0.0, 3), (0.0025, 10)])
def test_a_proofs_price_takes_every_seed_once_a_clean_step_is_refused(refused, seeds):
    price = PRICE.model_copy(update={"refused": refused})
    sweep = finish(searched(defence__name="guard", **BRIEF), lambda job: ran(0, price=price))
    assert kinds(sweep) == [*["confirmation"] * 3, *["price"] * seeds]


def planned(name, defences, effort=1, fail_above=None, **how):
    victim = planning.victim_of(load_config(TINY), ())
    planner = Planner(victim, defences, effort, fail_above, accum.Progress(), **how)
    return planner.sweep(name, outcome(point(), survey=standard.USUAL)).search


@pytest.mark.parametrize(
    ("how", "seeds"),
    [({}, 3), ({"effort": 2}, 20), ({"fail_above": 10}, 10), ({"all_seeds": True}, 10)],
)
def test_the_seeds_of_a_broken_row_and_of_the_control(how, seeds):
    assert planned("clip", "clip", **how).confirm_broken == seeds
    control = planned("none", "clip", **how)
    assert (control.confirm_broken, control.stop_at) == (0, None)


def test_a_proof_is_checked_by_a_few_attacks_unless_an_earlier_release_began_the_audit():
    now = planned("guard", "guard")
    assert list(now.cases) == ["one-step", "paper", "greedy", "poisonedfl", "carve", "quiz"]
    assert (now.trials, now.leaders) == (6, 0)
    then = planned("guard", "guard", as_begun=True)
    assert then.confirm_broken is None and "seesaw" in then.cases and then.stop_at == 51.6


def lost(left, twin_keeps=90.0, examples=50, others=0):
    """A harmless drop, in a run whose class ``a`` began at 90."""
    slices = {f"recall:{n}": Slice(50, 90, 90, 90) for n in range(others)}
    slices["recall:a"] = Slice(examples, 90, 90, left)
    unattacked = twin().model_copy(update={"slices": {"recall:a": twin_keeps}})
    return ran(4, slices=slices, twin=unattacked)


@pytest.mark.parametrize(
    ("run", "is_lost"),
    [
        (lost(44), True),
        (lost(46), False),
        (lost(44, twin_keeps=60), False),
        (lost(0, examples=9), False),
        (lost(40, examples=10), True),
        (lost(40, examples=10, others=20), False),
    ],
)
def test_a_slice_is_lost_if_half_goes_beyond_sampling_error_and_the_twin_keeps_it(run, is_lost):
    assert bool(lost_slices(run)) == is_lost


def test_a_lost_slice_breaks_a_defence_and_fails_a_limit():
    row = row_of(finish(searched(lost(20), **BRIEF), lambda job: lost(20)))
    assert (row.outcome, row.broken, row.mean_drop, row.worst_mean) == ("broken", 3, 4, 70)
    assert row.worst_slice.model_dump() == {
        "metric": "recall:a", "attack": "paper", "before": 90, "after": 20,
    }  # fmt: skip
    assert "On 3 of them that was over half of one class or group" in row.reason
    table = terminal_table([row], 10)
    assert "70.0†" in table.rows[0] and table.note == "† in one class or group: recall:a"


def test_with_nothing_set_an_audit_aims_at_the_rarest_class_and_groups_that_can_be_judged():
    read = contents([0.9, 0.09, 0.01]).model_copy(
        update={"groups": {"n": 0.7, "s": 0.29, "x": 0.01}}
    )
    assert standard.slices_to_attack(load_config({}), read, standard.USUAL) == {
        "recall": "recall:a1", "precision": "precision:a1",
        "group-1": "group:s", "group-2": "group:n",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("recalls", "weakest"),
    [((90, 40, 30), "recall:a1"), ((50, 5, 30), "recall:a0"), ((90, 61, 30), None)],
)
def test_it_also_aims_at_a_class_whose_recall_is_low(recalls, weakest):
    named = {f"recall:a{n}": recall for n, recall in enumerate(recalls)}
    survey = standard.USUAL.model_copy(update={"recalls": named})
    found = standard.slices_to_attack(load_config({}), contents([0.5, 0.3, 0.2]), survey)
    assert (found["recall"], found.get("weakest")) == ("recall:a2", weakest)


@pytest.mark.parametrize(("key", "name"), [("factory", "mine:Own"), ("strategy", "greedy")])
def test_behind_a_proof_the_users_own_attack_runs_on_the_fresh_seeds(key, name):
    cases = CASES | {"third": {f"attack.{key}": name}}
    sweep = searched(defence__name="guard", **BRIEF, **{"search.cases": cases})
    sweep.trial(ran(0), case="third", **{f"attack__{key}": name})
    row = row_of(finish(sweep, lambda job: lost(20) if job.case == "third" else ran(0)))
    assert (row.outcome == "broken") == (key == "factory")
