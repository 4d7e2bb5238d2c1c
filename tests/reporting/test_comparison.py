import pytest

from accum.evaluation.summary import summarise
from accum.outcome import Price
from accum.reporting.comparison import Compared, comparison_page
from accum.store.folder import Folder
from tests.support import ROOT, Invented, baselines, outcome, point

PRICE = Price(
    rounds=100, accuracy_lost=1.5, false_alarms=0.25, seconds_per_round=0.004,
    seconds_per_round_undefended=0.002,
)  # fmt: skip


def confirmed(drops, direct=0.0, feasible=True, **settings):
    sweep = Invented(search__baselines=False, **settings).trial(outcome(point(drop=max(drops))))
    measured = baselines(direct, None, PRICE)
    fresh = [outcome(point(drop=d, feasible=feasible), baselines=measured) for d in drops]
    return sweep.answer(sweep.board.confirmation, fresh)


def page_of(*sweeps, names="abcd"):
    return comparison_page(
        [
            Compared(Folder(ROOT / name), s.manifest, s.board, summarise(s.manifest, s.board))
            for name, s in zip(names, sweeps, strict=False)
        ]
    )


def rows_of(page):
    table = page.tables[0]
    return {row[0]: dict(zip(table.keys, row, strict=True)) for row in table.rows}


def test_the_verdict_sorts_defences_by_evidence_and_not_by_their_means():
    page = page_of(
        confirmed([40, 41, 42, 39, 38]),
        confirmed([0, 0, 1, 0, 85], defence__name="validate"),
        confirmed([0, 0.2, 0, 1, 0], defence__name="median"),
        confirmed([50] * 5, feasible=False, defence__name="clip"),
    )
    assert page.verdict == (
        "A drop is confirmed with defence none: 5 of 5 seeds broken, 40.0 points. It is neither "
        "confirmed nor ruled out with defence validate: 1 of 5 seeds broken, 17.2 points, worst "
        "seed 85.0. The monitor caught every fresh seed with defence clip (l2 1). No feasible seed "
        "lost more than 2 points with defence median."
    )
    assert rows_of(page)["clip (l2 1)"]["95% interval"] is None
    row = rows_of(page)["validate"]
    assert [row[name] for name in ("accuracy lost", "false alarms, %", "ms a round")] == [
        1.5,
        25,
        4,
    ]
    assert not any("differ" in warning for warning in page.warnings)


def test_a_legend_names_a_defence_once():
    defences = {"clip": "clip", "clip+median.own": "clip+median", "eclipse": "clip"}
    sweeps = (confirmed([40] * 5, defence__name=name) for name in defences.values())
    legend = [series.label for series in page_of(*sweeps, names=defences).lead_charts[0].series]
    assert legend == ["clip (l2 1)", "clip+median.own (l2 1)", "eclipse: clip (l2 1)"]


def test_a_defence_that_one_direct_step_breaks_does_not_pass_for_safe():
    page = page_of(confirmed([40] * 5), confirmed([0.2] * 5, direct=60, defence__name="median"))
    assert "still works against median: 60.0 points" in page.verdict
    assert any(w.startswith("b: One poisoned step") for w in page.warnings)


def test_nor_does_one_whose_seeds_it_breaks_now_and_then():
    sweep = Invented(search__baselines=False, search__confirm=10, defence__name="median")
    fresh = [outcome(point(drop=0), baselines=baselines(drop)) for drop in (12, *[0] * 9)]
    sweep.trial(outcome(point(drop=0))).answer(sweep.board.confirmation, fresh)
    page = page_of(confirmed([40] * 5), sweep)
    assert "still works against median: 1 of 10 seeds broken by it alone" in page.verdict
    assert "No feasible seed lost" not in page.verdict
    assert rows_of(page)["median"]["broken seeds"] == "1 of 10"
    assert [row["by one-step only"] for row in rows_of(page).values()] == ["1 of 10", "0 of 5"]


def test_defences_of_one_name_and_another_strength_keep_their_own_rows():
    page = page_of(
        confirmed([3] * 5, defence__name="validate", defence__false_alarm_rate=0.5),
        confirmed([40] * 5, defence__name="validate", defence__action="score"),
        confirmed([30] * 5, defence__name="validate", defence__bound=7),
    )
    drops = {name: row["confirmed drop"] for name, row in rows_of(page).items()}
    assert drops == {"validate (false_alarm_rate 0.5)": 3, "validate": 40}


@pytest.mark.parametrize(
    ("setting", "key", "value"),
    [
        ("federated", "federation.malicious", 1),
        ("federated", "monitor.every", 1),
        ("federated", "monitor.gamma", 0.1),
        ("federated", "attack.strategy", "none"),
        ("federated", "federation.trigger_round", "shared"),
        ("federated", "attack.foresight", True),
        ("federated", "data.stream", 0),
        ("online", "attack.evade", False),
        ("online", "attack.epsilon", 0.01),
    ],
)
def test_another_threat_model_is_pointed_out(setting, key, value):
    plain = confirmed([40] * 5, attack__setting=setting)
    page = page_of(plain, confirmed([0] * 5, attack__setting=setting, **{key: value}))
    (difference,) = [warning for warning in page.warnings if "differ" in warning]
    assert f"differ in {key}" in difference and f"b: {value}" in difference


def test_a_sweep_over_several_defences_is_not_taken_for_one():
    def over_two(feasible):
        sweep = Invented(
            search__confirm=0,
            search__baselines=False,
            search__space__defence__name=["median", "clip"],
        )
        for name in ("median", "clip"):
            sweep.trial(outcome(point(feasible=feasible)), defence__name=name)
        return sweep

    page = page_of(confirmed([40] * 5), over_two(feasible=False))
    assert "No feasible attack was found with defence clip (l2 1); median." in page.verdict
    page = page_of(confirmed([40] * 5), over_two(feasible=True))
    assert page.lead_charts[0].series[1].label == "b: 2 defences, not confirmed"
    assert any("chose among 2 defences" in warning for warning in page.warnings)


def test_a_defence_under_which_nothing_was_feasible_has_a_price():
    sweep = Invented(defence__name="validate").trial(outcome(point(feasible=False)))
    sweep.answer(sweep.board.baseline_run, [outcome(point(0), baselines=baselines(9, None, PRICE))])
    row = rows_of(page_of(confirmed([40] * 5), sweep))["validate"]
    assert (row["confirmed drop"], row["accuracy lost"], row["drop_direct"]) == (None, 1.5, 9)


@pytest.mark.parametrize(
    ("higher", "lower", "said"),
    [
        ([60, 0, 0, 0, 0], [10] * 5, "confirmed with defence none: 5 of 5 seeds broken, 10.0"),
        ([1.9] * 5, [9, 0, 0, 0, 0], "none: 0 of 5 seeds broken, 1.9 points, worst seed 9.0"),
    ],
)
def test_the_verdict_on_a_defence_draws_on_all_its_sweeps(higher, lower, said):
    assert said in page_of(confirmed(higher), confirmed(lower)).verdict
