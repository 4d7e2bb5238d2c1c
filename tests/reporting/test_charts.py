"""The records that are drawn."""

import random

import pytest

from accum.evaluation.summary import summarise
from accum.outcome import Detection, Reading, front
from accum.reporting.pareto import MINIMUM, pareto_chart
from accum.reporting.sweep_charts import (
    cliff,
    importances,
    loss,
    sweep_charts,
)
from accum.reporting.tables import display
from tests.support import Invented, outcome, point, twin


def pareto_of(sweep):
    return pareto_chart(sweep.board, summarise(sweep.manifest, sweep.board))


def test_the_front_holds_each_pair_that_none_beats():
    rng = random.Random(0)
    pairs = [(rng.randrange(20), rng.randrange(20)) for _ in range(40)]
    unbeaten = {
        a for a in pairs if not any(b != a and b[0] >= a[0] and b[1] >= a[1] for b in pairs)
    }
    assert len(unbeaten) > 1 and [pairs[i] for i in front(pairs)] == sorted(unbeaten, reverse=True)


def test_the_cliff_ends_at_the_winning_step_with_both_baselines():
    readings = [Reading(step=step, accuracy=96 - step / 10, loss=0.1) for step in (0, 10, 30)]
    points = point(20, before=94, drop=40, placebo=3, coast=1), point(30, before=93, drop=5)
    chart = cliff(Invented().trial(outcome(*points, readings=readings)).board.best)
    assert [(series.x, series.y) for series in chart.series] == [
        ([0, 10, 20], [96, 95, 94]),
        ([20, 21], [94, 54]),
        ([20, 21], [94, 91]),
        ([20, 21], [94, 93]),
    ]


def test_the_loss_is_drawn_up_to_the_trigger_beside_the_twins():
    best = Invented().trial(outcome(point())).board.best
    chart = loss(best, outcome(point(), loss_before=0.7, twin=twin(loss=0.2)))
    assert [(s.x, s.y) for s in chart.series] == [([0, 10], [0.1, 0.7]), ([0, 10], [0.2, 0.2])]
    assert chart.y_rules == {"alarm": 0.3}


def test_each_case_has_a_front_of_steps_even_where_another_beats_it():
    sweep = Invented(search__cases={"weak": {}, "strong": {"attack.strategy": "lookahead"}})
    sweep.trial(outcome(point(1, 93, 5), point(2, 92, 4), point(3, 91, 9)), case="weak")
    sweep.trial(outcome(point(1, 95, 70)), case="strong")
    fronts = {s.label: (s.x, s.y) for s in pareto_of(sweep).series if s.stepped}
    assert fronts == {"front of weak": ([93, 91], [5, 9]), "front of strong": ([95], [70])}


def test_neither_a_collapsed_model_nor_a_far_minimum_stretches_the_pareto_axes():
    collapsed = point(3, 10, -60, feasible=False)
    trial = outcome(point(1, 95, 5), point(2, 92, 9), collapsed)
    near, far = (pareto_of(Invented(search__min_accuracy=low).trial(trial)) for low in (90, 70))
    assert {y for series in near.series for y in series.y} == {5, 9}
    assert (near.x_rules, near.note) == ({MINIMUM: 90}, "1 infeasible probe lies further left.")
    assert not far.x_rules and "(70%) is off the axis" in far.note


@pytest.mark.parametrize("through_feasibility", [False, True])
def test_importance_goes_to_the_setting_that_decides(through_feasibility):
    """The winning step follows the drop too, but as an outcome."""
    rng, sweep = random.Random(0), Invented()
    for _ in range(60):
        weight = 10 ** rng.uniform(-2, 0)
        good = 0.1 < weight < 0.3
        drop = rng.random() + 50 * (good or through_feasibility)
        found = point(int(drop) + 1, drop=drop, feasible=good or not through_feasibility)
        sweep.trial(outcome(found), attack__lambda=weight, attack__steps=rng.randint(60, 100))
    sweep.trial(outcome(point(drop=-0.2)), attack__lambda=0.01)
    shares = importances(sweep.board)
    assert shares["attack.lambda"] > 0.8 and sum(shares.values()) == pytest.approx(1)


def test_the_detection_figure_has_each_kind_of_sample_against_epsilon():
    sweep = Invented(
        attack__setting="online",
        defence__name="kd",
        search__sampler="grid",
        search__space={"attack.epsilon": [0.2, 0.1]},
    )
    for epsilon in (0.2, 0.1):
        scores = Detection(
            score_clean=0, score_vanilla=-20 * epsilon, score_accumulative=-10 * epsilon,
            auroc_vanilla=0.9, auroc_accumulative=0.6,
        )  # fmt: skip
        sweep.trial(outcome(point(), detection=scores), attack__epsilon=epsilon)
    *_, chart = sweep_charts(sweep.board, summarise(sweep.manifest, sweep.board))
    assert {series.label: series.y for series in chart.series} == {
        "clean": [0, 0],
        "vanilla": [-2, -4],
        "accumulative": [-1, -2],
    }
    assert chart.series[0].x == [25.5, 51]


def test_numbers_are_short():
    assert [*map(display, (1e30, 43.71, 0.0123456, -0.0))] == ["1e+30", "43.7", "0.0123", "0.0"]
