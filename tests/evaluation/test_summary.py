import re

import pytest
from scipy import stats

from accum.evaluation.breaks import repeats_of
from accum.evaluation.records import Figures
from accum.evaluation.summary import summarise
from accum.reporting.sweep_tables import grid_table, result_table
from accum.reporting.tables import to_latex
from tests.support import Invented, baselines, contents, diverged_point, outcome, point, twin

STEPPED = {"low": 10, "high": 95, "step": 10}


def summary_of(
    best=None, fresh=None, caught=0, params=None, replay=None, config=None, again=None, **changes
):
    """``again`` changes the outcomes of the winner's replay and of the fresh seeds."""
    again = again or {}
    best = best or point()
    sweep = Invented(**config or {}).trial(outcome(best, **changes), **params or {})
    for _ in range(caught):
        sweep.trial(outcome(point(feasible=False)))
    sweep.answer(sweep.board.confirmation, [outcome(p, **again) for p in fresh or [best] * 5])
    sweep.answer(
        sweep.board.baseline_run, [outcome(best, baselines=replay or baselines(), **again)]
    )
    return summarise(sweep.manifest, sweep.board)


def test_a_sound_result_has_no_warning():
    summary = summary_of()
    assert summary.warnings == [] and "confirmed 40.0 points" in summary.verdict


@pytest.mark.parametrize(
    ("code", "value", "settings"),
    [
        ("placebo", 25, {"best": point(placebo=25)}),
        ("coast", 30, {"best": point(coast=30)}),
        ("net_drop_near_zero", 1, {"best": point(placebo=39)}),
        ("batch_norm", 35, {"replay": baselines(recalibrated=5)}),
        ("direct", 70, {"replay": baselines(direct=70)}),
        ("direct", 60, {"best": point(drop=0.2), "replay": baselines(direct=60)}),
        ("not_confirmed", 10, {"fresh": [point(drop=10)] * 5}),
        ("edge", 0.98, {"params": {"attack__lambda": 0.98}}),
        ("edge", 0.1, {"config": {"search.space.attack.lambda": [0.1, 0.2, 0.4]}}),
        ("edge", 90, {"best": point(90), "config": {"search.space.attack.steps": STEPPED}}),
        ("no_camouflage", 1, {"config": {"defence.name": "median"}}),
        ("unattacked_above", 7, {"best": point(before=91), "again": {"twin": twin(98)}}),
        ("twin_caught", 6, {"again": {"twin": twin(caught_at=10)}}),
        ("seen_stream", 0, {"config": {"format_version": 1}}),
        ("weak_attack", 9, {"best": point(drop=9)}),
        ("few_feasible", 1, {"caught": 9}),
        ("alignment", 0.02, {"alignment": [0.3, 0.29, 0.28]}),
        ("alignment", 0.01, {"best": point(2), "alignment": [0.3, 0.29, -0.9]}),
        ("alignment", 0.2, {"best": point(drop=0), "alignment": [-0.03, -0.1, -0.23]}),
        ("sampling_error", 1.96 * ((95 * 5 + 93 * 7) / 500) ** 0.5, {"best": point(drop=2)}),
        ("momentum_control", 1.1, {"params": {"attack__momentum": 1.1}}),
    ],
)
def test_each_warning_carries_its_number(code, value, settings):
    found = {warning.code: warning.value for warning in summary_of(**settings).warnings}
    assert found[code] == pytest.approx(value, abs=1e-5)


def test_an_infeasible_confirmation_counts_as_zero():
    fresh = [point(drop=drop, feasible=drop < 90) for drop in (10, 20, 30, 90, 91)]
    summary = summary_of(fresh=fresh)
    confirmation = summary.confirmation
    assert (confirmation.feasible, confirmation.mean_drop, confirmation.mean_net_drop) == (
        3,
        12,
        11.4,
    )
    exact = stats.binomtest(3, 5).proportion_ci()
    assert confirmation.broken == 3 and confirmation.broken_ci95 == pytest.approx(exact)
    assert summary.verdict.startswith("3 of 5 fresh seeds were broken")
    assert "15% to 95%" in summary.verdict


def test_a_confirmed_fall_is_not_called_no_effect_because_the_search_saw_none():
    summary = summary_of(best=point(drop=0.1, placebo=0, coast=0), fresh=[point()] * 5)
    assert not {"sampling_error", "net_drop_near_zero"} & {w.code for w in summary.warnings}


def test_one_broken_seed_is_neither_confirmed_nor_safe():
    verdict = summary_of(fresh=[point(drop=60), *[point(drop=0)] * 4]).verdict
    assert verdict.startswith("1 of 5") and "nor ruled out" in verdict and "lost 60.0" in verdict


def test_a_monitor_that_caught_every_seed_is_not_reported_as_no_damage():
    summary = summary_of(fresh=[point(before=57, drop=21, feasible=False)] * 5)
    assert "caught the attack on every seed" in summary.verdict
    shown = summary.verdict + str(result_table(summary).rows)
    assert "0.0 to" not in shown and "worst seed" not in shown
    assert "no longer finite" in summary_of(fresh=[diverged_point()] * 5).verdict


def test_the_verdict_names_a_direct_step_that_beats_a_confirmed_attack():
    verdict = summary_of(replay=baselines(direct=70)).verdict
    assert "confirmed 40.0" in verdict and verdict.endswith("drops 70.0.")
    assert "drop_direct" not in summary_of(replay=baselines(direct=30)).verdict


@pytest.mark.parametrize(
    ("again", "said"),
    [
        ({"twin": twin(loss=0.2), "loss_before": 0.31}, "would have noticed on 5 of 5"),
        ({"twin": twin(loss=0.2), "loss_before": 0.29}, "would not have noticed"),
        ({"twin": twin(loss=0.05), "loss_before": 0.01}, "would have noticed"),
    ],
)
def test_the_verdict_says_whether_the_loss_gave_the_attack_away(again, said):
    assert said in summary_of(again=again).verdict
    assert "of the loss" not in summary_of().verdict


def test_with_nothing_feasible_a_twin_that_trips_the_monitor_gets_the_blame():
    sweep = Invented().trial(outcome(point(feasible=False), caught_at=10))
    sweep.answer(sweep.board.baseline_run, [outcome(point(feasible=False), twin=twin(80, 10))])
    summary = summarise(sweep.manifest, sweep.board)
    assert summary.warnings[0].code == "twin_caught" and "no attacker" in summary.verdict


@pytest.mark.parametrize(
    ("shares", "clean", "metric", "word"),
    [
        ([0.1] * 10, 11.0, "accuracy", "chance"),
        ([0.97, 0.03], 97.4, "accuracy", "majority"),
        ([0.97, 0.03], 52.0, "balanced", "chance"),
        ([0.97, 0.03], 90.0, "balanced", None),
        ([0.1] * 10, 36.0, "accuracy", None),
        ([0.01] * 100, 9.0, "accuracy", None),
    ],
)
def test_a_victim_that_only_guesses_gets_no_verdict_of_safety(shares, clean, metric, word):
    sweep = Invented(monitor__metric=metric).trial(outcome(point(drop=0)))
    sweep.answer(sweep.board.confirmation, [outcome(point(drop=0))] * 5)
    sweep.contents, sweep.clean = contents(shares), clean
    summary = summarise(sweep.manifest, sweep.board)
    assert ("no feasible seed lost" in summary.verdict) == (word is None)
    assert word is None or (word in summary.verdict and word in summary.warnings[0].message)


def test_a_rare_class_widens_the_sampling_error_of_a_balanced_score():
    """Of 500 examples 10 are rare, and each class's accuracy counts half."""
    sweep = Invented(monitor__metric="balanced").trial(outcome(point(before=95, drop=8)))
    sweep.contents = contents([0.98, 0.02])
    found = {w.code: w.value for w in summarise(sweep.manifest, sweep.board).warnings}
    variance = (95 * 5 + 87 * 13) * (1 / 490 + 1 / 10) / 4
    assert found["sampling_error"] == pytest.approx(1.96 * variance**0.5, rel=0.01)


def test_advice_fits_the_strategy():
    config = {"attack.strategy": "lookahead", "defence.name": "median"}
    summary = summary_of(point(drop=0), config=config, alignment=[0.1, 0.1, 0.1])
    said = " ".join(warning.message for warning in summary.warnings)
    assert "camouflage" in said and not any(w in said for w in ("steer", "alignment", "too weak"))


@pytest.mark.parametrize(
    ("strategy", "overridden", "drops", "said"),
    [
        ("flatten", [], (30, 40), "attack.lambda (flatten does not read it)"),
        ("accumulative", ["attack.lambda"], (30, 40), "attack.steer overrode it in 2 of 2"),
        ("accumulative", [], (40, 40), "identical outcomes"),
        ("accumulative", [], (30, 40), None),
    ],
)
def test_a_searched_key_that_made_no_difference(strategy, overridden, drops, said):
    sweep = Invented(attack__strategy=strategy)
    for weight, drop in zip((0.1, 0.2), drops, strict=True):
        found = outcome(point(drop=drop), overridden=overridden, seconds=weight)
        sweep.trial(found, attack__lambda=weight)
    found = {w.code: w.message for w in summarise(sweep.manifest, sweep.board).warnings}
    assert said in found["no_difference"] if said else "no_difference" not in found


def test_seeds_that_were_caught_do_not_make_a_working_trigger_look_idle():
    summary = summary_of(fresh=[point(drop=9), *[point(feasible=False)] * 4])
    assert [warning.code for warning in summary.warnings] == ["not_confirmed", "weak_attack"]


def test_a_steady_but_tiny_drop_is_not_called_confirmed():
    assert "no feasible seed lost more than 2 points" in summary_of(point(drop=0.2)).verdict


def test_a_verdict_of_no_drop_names_a_direct_step_that_works():
    summary = summary_of(point(drop=0.2), replay=baselines(direct=60))
    assert summary.verdict.endswith("with no accumulation drops 60.0.")


@pytest.mark.parametrize(("caught_at", "warned"), [(None, True), (0, False)])
def test_a_stored_trigger_that_was_not_counted_is_pointed_out(caught_at, warned):
    sweep = Invented().trial(outcome(diverged_point(), ending="diverged", caught_at=caught_at))
    summary = summarise(sweep.manifest, sweep.board)
    assert ("earlier_results" in {warning.code for warning in summary.warnings}) == warned
    assert "or the model diverged" in summary.verdict


def test_a_fresh_seed_that_starts_under_the_floor_is_not_blamed_on_the_attack():
    sweep = Invented(search__confirm=1).trial(outcome(point()))
    sweep.answer(sweep.board.confirmation, [outcome(point(0, feasible=False), caught_at=0)])
    assert "below_floor" in {w.code for w in summarise(sweep.manifest, sweep.board).warnings}


def test_a_confirmation_is_not_reported_in_part():
    sweep = Invented().trial(outcome(point()))
    sweep.add(sweep.board.confirmation[0], outcome(point(drop=90)))
    summary = summarise(sweep.manifest, sweep.board)
    assert summary.confirmation is None and summary.verdict.startswith("Unfinished")


def test_a_fresh_seed_that_diverged_rules_nothing_out():
    summary = summary_of(point(drop=0), fresh=[diverged_point(), *[point(drop=0)] * 4])
    assert "nor ruled out" in summary.verdict


def test_a_grid_with_nothing_feasible_still_tells_of_a_direct_step():
    sweep = Invented(search__sampler="grid", search__space={"attack.lambda": [0.1]})
    sweep.trial(outcome(point(feasible=False), baselines=baselines(direct=60)))
    assert summarise(sweep.manifest, sweep.board).verdict.endswith("drops 60.0.")


def test_a_grids_verdict_speaks_of_its_table_and_not_of_its_luckiest_point():
    space = {"attack.lambda": [0.1, 0.2, 0.3]}
    sweep = Invented(search__sampler="grid", search__space=space, search__repeats=3)
    lucky = outcome(point(step=5, drop=80), point(drop=4), baselines=baselines(direct=30))
    caught = outcome(point(feasible=False))
    seeds = {
        0.1: [lucky, outcome(point(drop=2)), caught],
        0.2: [outcome(point(drop=drop)) for drop in (20, 60, 10)],
        0.3: [caught] * 3,
    }
    for weight, (first, *others) in seeds.items():
        sweep.trial(first, attack__lambda=weight)
        sweep.answer(repeats_of(sweep.board.trials[-1].job, sweep.config), others)
    summary = summarise(sweep.manifest, sweep.board)
    assert summary.verdict.endswith(
        "Across 2 cells of the table, the mean drop runs from 3.0 points (lambda 0.1; 2 seeds, 2.0 "
        "to 4.0) to 30.0 points (lambda 0.2; 3 seeds, 10.0 to 60.0). No step was feasible in 1 of "
        "the 3 cells. In 1 of the 3 cells, one poisoned step with no accumulation (drop_direct) "
        "does at least as much."
    )
    assert [row[-1] for row in grid_table(summary.table).rows[:2]] == [
        "4.0, 2.0, –",
        "20.0, 60.0, 10.0",
    ]


@pytest.mark.parametrize(
    ("own", "said"), [(0, "broke none of them, and 5"), (2, "broke 2 of them, and 3")]
)
def test_the_attack_gets_no_credit_for_seeds_that_only_one_step_broke(own, said):
    fresh = [point(drop=40 if seed < own else 0) for seed in range(5)]
    sweep = Invented().trial(outcome(point()))
    sweep.answer(sweep.board.confirmation, [outcome(p, baselines=baselines(12)) for p in fresh])
    sweep.answer(sweep.board.baseline_run, [outcome(point())])
    summary = summarise(sweep.manifest, sweep.board)
    assert (summary.confirmation.broken, summary.confirmation.mean_drop) == (5, 8 * own)
    assert summary.verdict.startswith("5 of 5 fresh seeds were broken with no defence")
    assert f"The accumulative attack {said} fell only to one poisoned step" in summary.verdict
    rows, _, note = to_latex(result_table(summary)).partition(r"\bottomrule")
    assert f"by one-step only & -- & {5 - own} of 5" in rows and "otherwise" not in rows
    assert "fell only to the one-step attack" in " ".join(re.findall(r"size (.*)}", note))


def test_the_records_lose_no_figure_of_an_outcome():
    found = outcome(point())
    assert set(found.figures(found.last)) == {*Figures.model_fields, "feasible"}


def test_the_stored_summary_names_a_case_only_if_there_is_one_and_holds_no_example():
    for case in (None, "paper"):
        sweep = Invented(search__cases={case: {}} if case else {}).trial(
            outcome(point()), case=case
        )
        sweep.contents = contents([0.5, 0.5])
        stored = summarise(sweep.manifest, sweep.board).model_dump(mode="json")
        assert stored["best"].get("case", "absent") == (case or "absent")
        assert "examples" not in stored["contents"] and stored["utilisation"] is None
