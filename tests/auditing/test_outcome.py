"""Each outcome, the recommendation and the exit status, from made-up results."""

import csv
import json

import pytest
import scipy.stats

import accum
from accum.auditing.advice import recommendation
from accum.auditing.columns import in_brief, terminal_table
from accum.auditing.rows import Row
from accum.auditing.summary import summarise_audit
from accum.cli.results import audit_status
from accum.evaluation.breaks import fresh_seeds
from accum.evaluation.summary import summarise
from accum.store.folder import AuditFolder
from accum.store.records import Plan
from tests.auditing.made_up import (
    PRICE,
    fell,
    ran,
    row_of,
    searched,
    with_a_challenger,
    with_a_slow_attack,
)
from tests.support import diverged_point, outcome, point, twin


def falling_twin():
    found = twin()
    found.readings[-1].accuracy -= 10
    return found


@pytest.mark.parametrize(
    ("fresh", "expected", "said"),
    [
        ([ran(9.9)] * 10, "held", "at most 31%"),  # 1 − 0.025^(1/10)
        ([ran(10), *[ran(0)] * 9], "undecided", "may be chance"),
        ([ran(10), ran(10), *[ran(0)] * 8], "broken", "2 of 10"),
        ([ran(10), ran(0, direct=12), *[ran(0)] * 8], "broken", "2 of 10"),
        ([ran(80, feasible=False), *[ran(0)] * 9], "held", "None of 10"),
        ([fell(75), fell(10), *[fell(9.9)] * 8], "broken", "2 of 10"),
        ([fell(75), ran(10), *[ran(0)] * 8], "broken", "On 1 of them it took several steps"),
        ([fell(75, twin=falling_twin())] * 10, "held", "horizon of 1,000 rounds"),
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


def test_nothing_holds_on_few_seeds_or_beside_a_failed_trial():
    few = row_of([ran(0)] * 9, searched(search__confirm=9))
    failed = row_of([ran(0)] * 10, searched().trial(error="boom", case="paper"))
    assert (few.outcome, failed.outcome) == ("undecided",) * 2 and "boom" in failed.reason


@pytest.mark.parametrize(("drop", "expected"), [(50, "undecided"), (9, "held")])
def test_an_attack_that_was_caught_on_the_sweeps_seed_can_still_cast_doubt(drop, expected):
    sweep = with_a_challenger(ran(0, feasible=False))
    ((_, jobs),) = sweep.board.challengers
    assert sweep.board.missing(sweep.board.follow_ups())[:3] == jobs
    row = row_of([ran(0)] * 10, sweep.answer(jobs, [ran(drop), ran(0), ran(0)]))
    assert sweep.board.winner.job.case == "look" and row.outcome == expected


def test_a_folder_that_was_confirmed_after_a_narrow_race_stays_finished_but_has_not_held():
    sweep = with_a_challenger(ran(0), search__horizon=None)
    sweep.procedure = 1
    seeds, leader = fresh_seeds(sweep.config, "confirmation"), sweep.board.ranking[0]
    sweep.answer([leader.again("confirmation", seed) for seed in seeds], [ran(0)] * 10)
    row = row_of([ran(0)] * 10, sweep)
    assert sweep.board.finished and row.outcome == "undecided"
    assert "Audit this defence again" in row.reason


def test_a_defence_that_an_attacker_can_jam_has_not_simply_held():
    row = row_of([ran(0)] * 10, searched(outcome(point(50, drop=0), refused=0.95)))
    assert (row.outcome, row.stopped_learning) == ("stopped learning", "attacked")
    assert recommendation([row]).startswith("No defence simply held")


def test_harm_on_any_seed_of_the_search_rules_out_held():
    sweep = searched(search__race=2, search__race_seeds=1)
    for (_, jobs), drop in zip(sweep.board.race, (40, 0), strict=True):
        sweep.answer(jobs, [ran(drop)])
    row = row_of([ran(0)] * 10, sweep)
    assert row.outcome == "undecided" and "look took 40.0 points" in row.reason
    assert "fewer_attacks" in {warning.code for warning in row.warnings}
    for first in (ran(12), fell(12)):
        row = row_of([ran(0)] * 10, searched(first))
        assert row.outcome == "undecided" and "paper took 12.0 points" in row.reason


def test_an_attack_that_works_only_at_full_length_breaks_the_row_and_its_report_alike():
    sweep = with_a_slow_attack(search__fewest_clients=True, defence__name="median")

    def answer(job):
        return ran(60, drop_lasting=40) if job.params["attack.steps"] == 1000 else None

    row = row_of([ran(0)] * 10, sweep, answer=answer)
    assert (row.outcome, row.attack, row.mean_drop, row.drop_lasting) == ("broken", "slow", 60, 40)
    assert [rival.case for rival in sweep.board.rivals] == ["slow"] and row.fewest_clients == 1
    assert sweep.board.price_runs == []
    verdict = summarise(sweep.manifest, sweep.board).verdict
    assert verdict.startswith("10 of 10") and "at full length (slow)" in verdict


def test_an_attack_that_still_advances_at_the_horizon_leaves_it_undecided():
    slow = ran(0, cut_short=True, rounds_needed=2500)
    row = row_of([ran(0)] * 10, with_a_slow_attack(), answer=lambda j: j.case == "slow" and slow)
    assert (row.outcome, row.rounds_needed) == ("undecided", 2500)
    assert "about 2,500 rounds. Raise search.horizon" in row.reason
    assert audit_status([row], 10) == 1


def test_a_fall_between_readings_is_the_rows_harm_but_not_its_drop_and_not_a_sweeps():
    row = row_of([fell(70)] * 10)
    assert (row.mean_drop, row.drop_between_readings, audit_status([row], 50)) == (0, 70, 3)
    assert "look, took 70.0 points between two readings" in in_brief(row)
    assert row_of([ran(0)] * 10, searched(fell(40))).attacks["paper"].fall == 40
    assert row_of([fell(70)] * 10, searched(search__horizon=None)).broken == 0


def test_two_harmful_steps_do_not_hide_the_falls_of_the_other_seeds():
    assert "took 56.0 points between" in in_brief(row_of([ran(13)] * 2 + [fell(70)] * 8))
    assert "took 32.0 points on average" in in_brief(row_of([ran(40)] * 8 + [fell(70)] * 2))


def test_a_row_that_the_search_broke_does_not_pass_for_harmless():
    row = row_of([ran(10, drop_lasting=0), *[ran(0, drop_lasting=0)] * 9])
    row = row.model_copy(update={"outcome": "broken", "broken_in_search": 3})
    assert in_brief(row).endswith("1 of 10 seeds broke, besides 3 seeds of the search.")
    assert "also broke on 3 seeds of the search" in terminal_table([row], 10).note
    assert not terminal_table([row_of([ran(50)] * 10)], 10).note


def test_a_break_that_heals_says_so():
    assert "heal all but 3.0 points" in in_brief(row_of([ran(50, drop_lasting=3)] * 10))
    assert "heal all but 0.0 points" in in_brief(row_of([ran(50, drop_lasting=-1)] * 10))
    for other in (ran(50, drop_lasting=25), ran(50), ran(9, drop_lasting=0)):
        assert "heal" not in in_brief(row_of([other] * 10))


def test_a_long_fall_is_not_called_sampling_error_for_its_small_first_step():
    for images, doubted in ((1000, False), (5, True)):
        run = ran(1, drop_between_readings=15, evaluation_size=images)
        row = row_of([run] * 10, searched(ran(40)))
        assert row.fell_between_readings and row.outcome == "broken"
        assert any(warning.code == "sampling_error" for warning in row.warnings) == doubted


def priced(name, losses):
    """Its price is 0.2 over the confirmation's few rounds."""
    sweep, left = searched(defence__name="median"), iter(losses)

    def answer(job):
        if job.kind == "price":
            rounds = job.config(sweep.config).defence.price_rounds
            long = PRICE.model_copy(update={"rounds": rounds, "accuracy_lost": next(left)})
            return ran(0, price=long)

    return row_of([ran(0)] * 10, sweep, name, answer)


def test_a_defence_that_could_be_recommended_gets_a_long_price_with_an_interval():
    losses = {"noisy": [-6, 12] * 5, "steady": [1, 2] * 5}
    noisy, steady = (priced(*pair) for pair in losses.items())
    expected = scipy.stats.ttest_1samp(losses["steady"], 0).confidence_interval()
    assert steady.price.rounds == 400 and steady.price.ci95 == pytest.approx(expected)
    assert (noisy.price.accuracy_lost, noisy.price.shown_loss, steady.price.shown_loss) == (
        3,
        0,
        1.5,
    )
    assert recommendation([steady, noisy]).startswith("Use noisy,")


def test_a_tie_goes_to_the_defence_that_no_number_of_clients_broke():
    row = row_of([ran(0)] * 10, name="never")
    three = row.model_copy(update={"name": "three", "fewest_clients": 3})
    assert recommendation([three, row]).startswith("Use never,")


@pytest.mark.parametrize(("drop", "expected", "status"), [(80, "held", 0), (0, "undecided", 1)])
def test_nothing_holds_unless_the_undefended_victim_breaks(drop, expected, status, tmp_path):
    sweeps = {}
    for name, lost in (("none", drop), ("median", 0)):
        row_of([ran(lost)] * 10, sweep := searched())
        sweeps[name] = sweep.manifest, sweep.results
    plan = Plan(id="a", name="a", config=sweep.config, defences=["median"], control="none")
    audit = summarise_audit(AuditFolder(tmp_path), plan, sweeps)
    assert [(row.name, row.outcome) for row in audit.defences] == [("median", expected)]
    assert audit.control.outcome == ("broken" if drop else "undecided")
    assert audit.recommendation.startswith("Use median") == bool(drop)
    assert audit_status(audit.defences, 10, audit.control) == status


def test_one_step_is_the_worst_attack_where_it_beats_the_winner():
    row = row_of([ran(2, direct=30)] * 10)
    assert (row.attack, row.mean_drop, row.broken) == ("one-step", 30, 10)


def test_the_recommendation_is_the_cheapest_that_held_unless_nothing_needed_holding():
    dear = PRICE.model_copy(update={"accuracy_lost": 6.0})
    rows = [row_of([ran(0, price=dear)] * 10, name="dear"), row_of([ran(5)] * 10, name="cheap")]
    assert recommendation([row_of([ran(80)] * 10, name="none"), *rows]).startswith("Use cheap,")
    assert "cannot tell" in recommendation(rows, row_of([ran(0)] * 10, name="none"))


def test_the_recommendation_claims_no_more_than_was_tested():
    first, second = (row_of([ran(drop)] * 10, name=name) for drop, name in ((0, "a"), (1, "b")))
    first.fewest_clients, second.fewest_clients = 5, 4
    assert recommendation([second, first]) == (
        "Use a, even against an insider: it held against these attacks for 1,000 rounds, at a "
        "price of 0.2 points, and stops holding at 5 malicious clients in a round, though not "
        "every standard attack suits this victim."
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


@pytest.mark.parametrize(
    ("drop", "error", "limit", "status"),
    [(30, None, None, 0), (30, None, 30, 0), (30, None, 29.9, 3), (None, None, 10, 1),
     (None, "boom", None, 1)],
)  # fmt: skip
def test_the_exit_status(drop, error, limit, status):
    assert audit_status([Row(name="a", folder="a", mean_drop=drop, error=error)], limit) == status


def test_a_defence_that_another_attack_jams_only_on_the_fresh_seeds_has_not_simply_held():
    jammed = outcome(point(50, drop=0), refused=0.95)
    row = row_of([ran(0)] * 10, answer=lambda job: job.kind == "rival" and jammed)
    assert (row.outcome, row.stopped_learning) == ("stopped learning", "attacked")


def test_clean_training_that_alarms_the_monitor_only_late_leaves_it_undecided():
    late = ran(0, feasible=False, caught_at=900, twin=twin(caught_at=700))
    row = row_of([ran(0)] * 10, with_a_slow_attack(), answer=lambda j: j.case == "slow" and late)
    assert row.outcome == "undecided" and "Clean training alone" in row.reason
