"""How the two attackers' outcomes combine, and what is said of them, from made-up results."""

from itertools import pairwise

import pytest

from accum.auditing.advice import recommendation
from accum.auditing.columns import terminal_table
from accum.auditing.countdown import Countdown
from accum.auditing.outcome import implies, joined, without_control
from accum.auditing.rows import empty_row
from accum.auditing.summary import next_sweep, summarise_audit
from accum.cli.results import audit_status
from accum.contents import Contents, Notice, Sizes
from accum.outcome import Reading
from accum.store.folder import AuditFolder
from accum.store.records import Plan, parts_of
from tests.auditing.made_up import PRICE, ran, row_of, searched
from tests.evaluation.test_floors import guarded
from tests.support import twin

BOTH = ["own", "full"]


def audited(path, drops, attackers=BOTH, **more):
    """``drops`` has each finished sweep's drop on all fresh seeds."""
    sweeps = {}
    for name, drop in ({"none (own)": 80} | drops).items():
        row_of([ran(drop)] * 10, sweep := searched())
        sweeps[name] = sweep.manifest, sweep.results
    names = [*dict.fromkeys(parts_of(name)[0] for name in drops if not name.startswith("none"))]
    plan = Plan(
        id="a", name="a", config=sweep.config, defences=names, control="none",
        attackers=dict.fromkeys([*names, "none"], attackers), **more,
    )  # fmt: skip
    folder = AuditFolder(path)
    return summarise_audit(folder, plan, sweeps), next_sweep(folder, plan, sweeps, "clip (own)")


def test_what_falls_to_a_participant_has_fallen_to_an_insider_with_no_further_sweep(tmp_path):
    audit, following = audited(tmp_path, {"clip (own)": 40})
    (clip,) = audit.defences
    assert (clip.outcome, clip.own.outcome, clip.mean_drop) == ("broken", "broken", 40)
    assert following is None and audit.finished and clip.folder == "clip.own"
    assert clip.model_dump().keys() == clip.model_dump()["own"].keys()
    assert audit.recommendation.startswith("Do not rely on clip against ordinary participants")


def test_an_insider_still_runs_if_it_might_take_more_than_the_limit(tmp_path):
    audit, following = audited(tmp_path, {"clip (own)": 40}, fail_above=50)
    assert following == "clip" and not audit.finished
    audit, _ = audited(tmp_path, {"clip (own)": 40, "clip": 70}, fail_above=50)
    assert audit.finished and audit_status(audit.defences, 50, audit.control) == 3


def test_a_defence_that_holds_only_against_participants_is_recommended_only_for_them(tmp_path):
    audit, following = audited(tmp_path, {"clip (own)": 0})
    assert following == "clip" and not audit.finished and audit.defences[0].outcome == "undecided"
    audit, _ = audited(tmp_path, {"clip (own)": 0, "clip": 60, "median (own)": 30})
    assert [(row.title, row.outcome) for row in audit.lines] == [
        ("clip (own)", "held"), ("clip", "broken"), ("median", "broken"),
    ]  # fmt: skip
    assert audit.recommendation.startswith("Use clip against ordinary participants: it held")
    assert audit.recommendation.count(
        "none of these defences held against an insider. This audit did not test backdoors"
    )


def test_if_nothing_holds_no_drop_is_named(tmp_path):
    sentence = audited(tmp_path, {"clip (own)": 11, "median (own)": 80})[0].recommendation
    assert sentence.startswith("None of these defences held") and "the defence guard" in sentence
    assert "clip" not in sentence and not any(map(str.isdigit, sentence))


def test_each_attacker_needs_its_own_control(tmp_path):
    drops = {"none (own)": 0, "none": 80, "clip (own)": 0, "clip": 0}
    audit, _ = audited(tmp_path, drops)
    (clip,) = audit.defences
    assert (clip.own.outcome, clip.outcome) == ("undecided", "held")


def test_an_audit_of_participants_alone_claims_nothing_of_insiders(tmp_path):
    audit, following = audited(tmp_path, {"clip (own)": 0}, ["own"])
    (clip,) = audit.defences
    assert (clip.outcome, clip.attacker, clip.own.outcome) == ("undecided", None, "held")
    assert following is None and audit.finished and "not audited" in audit.recommendation
    assert audit_status(audit.defences, 10, audit.control) == 0


def watched(accuracies, losses):
    """The monitor reads every fifth of these rounds, and the floor is 90."""
    trace = [
        Reading(step=step, accuracy=accuracy, loss=loss)
        for step, (accuracy, loss) in enumerate(zip(accuracies, losses, strict=True))
    ]
    return ran(50, trace=trace, readings=trace[:-1:5], twin=twin(loss=0.2))


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (watched([96] * 7 + [46], [0.1] * 7 + [3]), (0, 0, 0)),
        (watched([96] * 6 + [88, 46], [0.1] * 7 + [3]), (3, 0, 3)),
        (watched([96] * 7 + [46], [0.1] * 5 + [0.4, 0.4, 3]), (0, 3, 3)),
        (watched([96] * 7 + [46], [0.1] * 6 + [0.4, 3]), (0, 0, 3)),
        (watched([96] * 7 + [46], [0.1] * 5 + [0.29, 0.29, 3]), (0, 0, 0)),
    ],
    ids=["a cliff", "a slide", "a high loss", "a brief high loss", "the twin's loss"],
)
def test_a_break_says_which_monitor_would_have_given_warning(run, expected):
    fresh = [ran(0), *[ran(50)] * 9]
    row = row_of(fresh, sweep := searched(), answer=lambda job: job.kind == "watch" and run)
    warning = row.early_warning
    assert (warning.every_round, warning.loss, warning.loss_every_round) == expected
    assert ("Neither" in warning.sentence) == (not any(expected))
    assert warning.gamma == pytest.approx(1.5 * 0.2 - 0.1, abs=0.011)
    assert row.example.seed == sweep.board.confirmation[1].seed and row.example.accuracy[-1] == 46


def test_the_time_left_follows_a_leaping_estimate_without_leaps():
    countdown = Countdown()
    estimates = [(3600 - now) * (3 if now // 20 % 2 else 1 / 3) for now in range(3000)]
    shown = [countdown.minutes(estimate, now) for now, estimate in enumerate(estimates)][120:]
    assert max(abs(b - a) / a for a, b in pairwise(shown)) < 0.35
    assert sum(b > a for a, b in pairwise(shown)) < 10 and 7 <= shown[-1] <= 13


def guard_row(price=PRICE, drops=(0,) * 10, **settings):
    sweep = searched(**{"defence__name": "median+guard"} | settings)
    guard = guarded(86.19).guard.model_copy(update={"floor_trigger": 87, "accuracy_trigger": 91})
    fresh = [ran(drop, guard=guard) for drop in drops]
    return row_of(fresh, sweep, "guard", lambda job: ran(0, price=price)), sweep


def test_the_guard_is_certified_against_both_attackers_with_the_attacks_worst_beside_its_floor():
    row, sweep = guard_row()
    assert (row.outcome, row.certified_floor, row.guard.lowest_accuracy) == ("certified", 86.1, 91)
    assert row.guard.least_margin == 4 and "exhaust it by round 30" in row.reason
    assert not sweep.board.rivals and len(sweep.board.price_runs) == 10
    item = joined(without_control(row), empty_row("guard (own)", "", None))
    assert implies(row) and (item.attacker, item.own.outcome) == ("both", "certified")
    held = row_of([ran(0)] * 10)
    assert recommendation([held, item]).startswith("Use guard against any attacker")
    assert (audit_status([item], 10), audit_status([item], 9)) == (0, 1)


@pytest.mark.parametrize(("measured", "outcome"), [(85.0, "certified"), (83.0, "undecided")])
def test_a_floor_that_the_audit_has_refuted_is_not_certified(measured, outcome):
    """On 500 examples, a model of 87% measures under 84% once in 40 times."""
    guard = guarded(86.19).guard
    guard = guard.model_copy(update={"floor_trigger": 87, "accuracy_trigger": measured})
    sweep = searched(defence__name="guard")
    row = row_of([ran(0, guard=guard)] * 10, sweep, "guard")
    item, refuted = joined(row, empty_row("guard (own)", "", None)), outcome == "undecided"
    assert row.outcome == outcome and ("likely causes" in row.reason) == refuted
    assert audit_status([item], 10) == refuted and (row.certified_floor is None) == refuted
    assert recommendation([item]).startswith("Use guard") != refuted


@pytest.mark.parametrize("name", ["guard", "median"])
@pytest.mark.parametrize("metric", ["accuracy", "balanced"])
def test_nothing_is_recommended_that_guessing_would_meet(name, metric):
    sweep = searched(defence__name=name, monitor__metric=metric)
    rare = Notice(code="rare_classes", message="One class is rare.", warning=True)
    sizes = dict.fromkeys(Sizes.model_fields, 500)
    sweep.contents = Contents(
        sizes=sizes, shape=[4], range=(0, 1), classes=[*"ab"], shares=[0.98, 0.02], warnings=[rare]
    )
    row = row_of(
        [ran(0, guard=guarded(86.19).guard if name == "guard" else None)] * 10, sweep, name
    )
    assert "rare_classes" in [warning.code for warning in row.warnings]
    said = recommendation([row])
    assert said.startswith("Use") if metric == "balanced" else "scores 98.0%" in said


def test_a_guard_that_clean_training_exhausts_says_so_for_both_attackers_and_in_its_price():
    row, _ = guard_row(PRICE.model_copy(update={"exhausted": True}))
    item = joined(row, empty_row("guard (own)", "", None))
    assert implies(row) and item.attacker == "both" and "on 10 of 10 seeds" in row.reason
    assert terminal_table([item], 10).rows[0][-1] == "halts"
    open_ = joined(empty_row("median", "", None), empty_row("median (own)", "", None))
    assert recommendation([open_, item]).endswith("even on a clean stream; undecided: median).")


def test_a_guard_is_not_certified_if_it_broke_cannot_learn_or_allows_too_much():
    tired = PRICE.model_copy(update={"exhausted": True})
    assert guard_row(tired)[0].outcome == "stopped learning"
    assert guard_row(drops=(10, 10, *[0] * 8))[0].outcome == "broken"
    wide, sweep = guard_row(defence__allowance=20)
    assert wide.outcome == "held" and sweep.board.rivals
