"""What a sweep says of the guard."""

import pytest

from accum.auditing.advice import recommendation
from accum.auditing.rows import Row
from accum.evaluation.summary import summarise
from accum.outcome import Guarantee, Price, SliceFloor
from tests.support import Invented, baselines, outcome, point


def guarded(lowest, exhausted_at=None, **changes):
    guard = Guarantee(
        examples=1000, allowance=10, risk=0.05, checks=11, refusals=2, floor=90,
        lowest_floor=lowest, exhausted_at=exhausted_at, refusals_to_exhaust=5000,
        rounds_to_exhaust=30, floor_before=90, accuracy_before=95,
        floor_trigger=None, accuracy_trigger=None, every=25,
    )  # fmt: skip
    return outcome(point(drop=0.0), guard=guard, **changes)


def summary_of(*outcomes):
    sweep = Invented(defence__name="guard")
    for each in outcomes:
        sweep.trial(each)
    return summarise(sweep.manifest, sweep.board)


def test_the_verdict_rounds_the_lowest_floor_down_and_says_how_soon_it_could_end():
    verdict = summary_of(guarded(88.0), guarded(86.19)).verdict
    assert "at least 86.1%, from 1,000 examples and at a risk of 0.05 in each run" in verdict
    assert "could exhaust it by round 30" in verdict


def test_the_verdict_tells_of_exhaustion_under_attack_and_in_clean_training():
    price = Price(
        rounds=100, accuracy_lost=0, false_alarms=0.5, seconds_per_round=1,
        seconds_per_round_undefended=1, exhausted=True,
    )  # fmt: skip
    summary = summary_of(guarded(88, 70, baselines=baselines(price=price)), guarded(88, 40))
    assert (summary.guard.exhausted, summary.price.exhausted) == (2, 1)
    assert "exhausted in 2 of 2 runs, first at round 40" in summary.verdict
    assert "Clean training alone exhausted it; give it about 3,260 examples" in summary.verdict


@pytest.mark.parametrize(("score", "refuted"), [(74, False), (60, True)])
def test_a_slice_that_measures_far_under_its_floor_refutes_the_guard(score, refuted):
    run = guarded(88)
    run.guard.slices = {"recall:a": SliceFloor(floor=80, score=score, examples=100)}
    run.guard.lowest_slices = {"recall:a": 71.19}
    summary = summary_of(run)
    assert (summary.guard.refuted, summary.guard.least_slice_margin) == (refuted, score - 80)
    assert (
        "20.0 points under its floor" if refuted else "71.1%, for the recall of a"
    ) in summary.verdict


def test_the_worst_case_of_a_slice_is_in_the_verdict_and_the_recommendation():
    run = guarded(88)
    run.guard.worst_case_slices = {"recall:a": 31.0, "precision:b": 9.99}
    summary, said = summary_of(run), "the precision of b is only sure to stay over 9.9%."
    row = Row(name="guard", folder="", outcome="certified", guard=summary.guard)
    assert said in summary.verdict and recommendation([row]).endswith(said)


def test_the_certified_floor_allows_for_attacks_that_did_not_run():
    runs = guarded(88), guarded(88)
    runs[0].guard.least_floor, runs[1].guard.least_floor = 82.19, 83
    assert "an accuracy of at least 82.1%" in summary_of(*runs).verdict


def test_with_no_guard_nothing_is_said():
    summary = summary_of(outcome(point()))
    assert summary.guard is None and "certifies" not in summary.verdict
