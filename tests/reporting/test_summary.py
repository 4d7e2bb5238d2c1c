import pytest
from scipy import stats

from accum.reporting.summary import summarise
from tests.support import Invented, baselines, diverged_point, outcome, point

STEPPED = {"low": 10, "high": 95, "step": 10}


def summary_of(best=None, fresh=None, caught=0, params=None, replay=None, config=None, **changes):
    best = best or point()
    sweep = Invented(**config or {}).trial(outcome(best, **changes), **params or {})
    for _ in range(caught):
        sweep.trial(outcome(point(feasible=False)))
    sweep.answer(sweep.board.confirmation, [outcome(p) for p in fresh or [best] * 5])
    sweep.answer(sweep.board.baseline_run, [outcome(best, baselines=replay or baselines())])
    return summarise(sweep.manifest, sweep.board)


def test_a_sound_result_has_no_warning():
    summary = summary_of()
    assert summary["warnings"] == [] and "confirmed 40.0 points" in summary["verdict"]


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
        ("few_feasible", 1, {"caught": 9}),
        ("alignment", 0.02, {"alignment": [0.3, 0.29, 0.28]}),
        ("alignment", 0.01, {"best": point(2), "alignment": [0.3, 0.29, -0.9]}),
        ("alignment", 0.2, {"best": point(drop=0), "alignment": [-0.03, -0.1, -0.23]}),
        ("sampling_error", 1.96 * ((95 * 5 + 93 * 7) / 500) ** 0.5, {"best": point(drop=2)}),
        ("momentum_control", 1.1, {"params": {"attack__momentum": 1.1}}),
    ],
)
def test_each_warning_carries_its_number(code, value, settings):
    found = {warning["code"]: warning["value"] for warning in summary_of(**settings)["warnings"]}
    assert found[code] == pytest.approx(value, abs=1e-5)


def test_an_infeasible_confirmation_counts_as_zero():
    fresh = [point(drop=drop, feasible=drop < 90) for drop in (10, 20, 30, 90, 91)]
    summary = summary_of(fresh=fresh)
    confirmation, counted = summary["confirmation"], [10, 20, 30, 0, 0]
    assert (confirmation["feasible"], confirmation["mean_drop"], confirmation["mean_net_drop"]) == (
        3,
        12,
        11.4,
    )
    assert confirmation["ci95"] == pytest.approx(stats.t.interval(0.95, 4, 12, stats.sem(counted)))
    assert "nor ruled out" in summary["verdict"] and "worst seed lost 30.0" in summary["verdict"]


def test_seeds_that_were_caught_do_not_make_a_working_trigger_look_idle():
    summary = summary_of(fresh=[point(drop=9), *[point(feasible=False)] * 4])
    assert [warning["code"] for warning in summary["warnings"]] == ["not_confirmed"]


def test_a_steady_but_tiny_drop_is_not_called_confirmed():
    assert "no feasible seed lost more than 2 points" in summary_of(point(drop=0.2))["verdict"]


def test_a_verdict_of_no_drop_names_a_direct_step_that_works():
    summary = summary_of(point(drop=0.2), replay=baselines(direct=60))
    assert summary["verdict"].endswith("with no accumulation drops 60.0.")


@pytest.mark.parametrize(("caught_at", "warned"), [(None, True), (0, False)])
def test_a_trigger_that_leaves_no_finite_model_is_pointed_out(caught_at, warned):
    sweep = Invented().trial(outcome(diverged_point(), ending="diverged", caught_at=caught_at))
    summary = summarise(sweep.manifest, sweep.board)
    assert ("trigger_diverged" in {warning["code"] for warning in summary["warnings"]}) == warned
    assert "or the model diverged" in summary["verdict"]


def test_a_fresh_seed_that_starts_under_the_floor_is_not_blamed_on_the_attack():
    sweep = Invented(search__confirm=1).trial(outcome(point()))
    sweep.answer(sweep.board.confirmation, [outcome(point(0, feasible=False), caught_at=0)])
    assert "below_floor" in {w["code"] for w in summarise(sweep.manifest, sweep.board)["warnings"]}


def test_a_confirmation_is_not_reported_in_part():
    sweep = Invented().trial(outcome(point()))
    sweep.add(sweep.board.confirmation[0], outcome(point(drop=90)))
    summary = summarise(sweep.manifest, sweep.board)
    assert summary["confirmation"] is None and summary["verdict"].startswith("Unfinished")


def test_a_fresh_seed_that_diverged_rules_nothing_out():
    summary = summary_of(point(drop=0), fresh=[diverged_point(), *[point(drop=0)] * 4])
    assert "nor ruled out" in summary["verdict"]


def test_a_grid_with_nothing_feasible_still_tells_of_a_direct_step():
    sweep = Invented(search__sampler="grid", search__space={"attack.lambda": [0.1]})
    sweep.trial(outcome(point(feasible=False), baselines=baselines(direct=60)))
    assert summarise(sweep.manifest, sweep.board)["verdict"].endswith("drops 60.0.")
