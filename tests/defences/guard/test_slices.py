"""The floors under classes and groups."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import beta
from sklearn.metrics import matthews_corrcoef, precision_score, recall_score
from torch import nn

import accum
from accum.defences.guard.ledger import Count, Ledger
from benchmarks.guard_loop import overfitted, true_recall
from tests.blobs import blobs, trained


def rare(count=4000, seed=0):
    """One example in twenty is positive. The second input lets a model miss a share of each."""
    draws = torch.Generator().manual_seed(seed)
    y = (torch.arange(count) % 20 == 0).long()
    return torch.stack([y.float(), torch.rand(count, generator=draws)], 1), y


class Missing(nn.Module):
    def __init__(self, positives=0.0, negatives=0.0):
        super().__init__()
        self.register_buffer("shares", torch.tensor([negatives, positives]))

    def forward(self, x):
        is_wrong = x[:, 1] < self.shares[x[:, 0].long()]
        return 5 * nn.functional.one_hot(x[:, 0].long() ^ is_wrong, 2).float() - 2


def test_each_floor_is_clopper_and_pearsons_at_its_share_of_the_risk():
    (x, y), model = blobs(3000, apart=1.2), trained()
    groups, said = np.where(x[:, 0] > 0, "north", "south"), model(x).argmax(1)
    counts = {"accuracy": ((said == y).double().mean(), len(y), 1 / 2)}
    for c in range(3):
        counts[f"recall:{c}"] = recall_score(y, said, average=None)[c], (y == c).sum(), 1 / 24
        counts[f"precision:{c}"] = (
            precision_score(y, said, average=None)[c],
            (said == c).sum(),
            1 / 24,
        )
    for name in ("north", "south"):
        counts[f"group:{name}"] = (
            (said == y)[groups == name].double().mean(),
            sum(groups == name),
            1 / 8,
        )
    expected = {
        name: 100 * beta.ppf(0.05 / 8 * share, hits := round(float(score * n)), int(n) - hits + 1)
        for name, (score, n, share) in counts.items()
    }
    assert accum.Guard(model, (x, y), groups=groups).floors == pytest.approx(expected)
    frame = pd.DataFrame(x.numpy()).assign(region=groups, label=y)
    assert accum.Guard(model, frame, groups="Region").floors == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "cause"),
    [(Missing(0.05), None), (Missing(0.3), "recall:1"), (Missing(0, 0.03), "precision:1")],
)
def test_a_model_that_keeps_the_accuracy_and_loses_a_slice_is_refused(model, cause):
    guard = accum.Guard(Missing(), rare())
    assert guard.accepts(model) == (cause is None) and guard.cause == cause


def test_a_group_is_protected_and_named_in_a_stall(caplog):
    x, y = rare()
    guard = accum.Guard(Missing(), (x, y), groups=np.where(x[:, 1] < 0.03, "north", None))
    assert not any(guard.accepts(Missing(0, 0.008)) for _ in range(8))
    assert guard.stalled and guard.cause == "group:north" and "group north" in caplog.text


def test_small_losses_do_not_add_up_even_over_fresh_examples():
    guard, worst = accum.Guard(Missing(), rare(), window=4000), 0
    for day in range(1, 31):
        guard.add(rare(2000, day))
        worst = day / 50 if guard.accepts(Missing(day / 50)) else worst
    assert 0.1 <= worst <= 0.2


def test_a_thin_slice_is_named_and_its_mark_rises_with_fresh_examples():
    guard = accum.Guard(Missing(), rare(200))
    assert re.search(r"Too thin to protect.*: recall:1, precision:1\.", str(guard))
    assert re.search(rf"\naccuracy +{int(10 * guard.floor) / 10} ", str(guard))
    for day in range(1, 6):
        guard.add(rare(1000, day))
        assert guard.accepts(Missing(0.1, 0.002))
    assert "Too thin" not in str(guard) and not guard.accepts(Missing(0.5, 0.002))


def test_a_slice_that_is_overfitted_is_named_before_it_is_lost_and_keeps_its_floors(caplog):
    guards = overfitted(0, 6000, 0, checks=300)
    worst_case = next(guards)._gate.ledger.lowest_floors(ever=True)["recall:1"]
    for guard in guards:
        assert true_recall(guard) >= guard.floors["recall:1"] >= worst_case
        assert true_recall(guard) > 70 or "recall:1" in caplog.text
    assert true_recall(guard) < 35 and caplog.text.count("recall:1") == 1


@pytest.mark.filterwarnings("ignore:The guard is exhausted")
@pytest.mark.parametrize(("fresh", "at_least"), [(200, None), (0, {"recall:1": 60})])
def test_fresh_examples_or_a_floor_of_ones_own_stop_that(fresh, at_least):
    *_, guard = overfitted(0, 6000, fresh, checks=200, at_least=at_least)
    assert true_recall(guard) > 60


@pytest.mark.parametrize("hits", [(95, 90), (100, 100), (70, 85)])
def test_no_acceptable_model_has_a_floor_under_the_worst_case(hits):
    def tally(a, b):
        counts = (a + b, 200), (a, 100), (b, 100), (a, a + 100 - b), (b, b + 100 - a)
        names = "accuracy", "recall:a", "recall:b", "precision:a", "precision:b"
        return {name: Count(*count) for name, count in zip(names, counts, strict=True)}

    first = Ledger(25, 0.05, 200, 200).accepting(tally(*hits))
    for ever, histories in ((False, [(1, 0)]), (True, [(9, 4), (20, 10), (40, 20), (60, 30)])):
        worst, margins = first.lowest_floors(ever), []
        for (checks, refusals), pair in product(histories, product(range(20, 101, 4), repeat=2)):
            later = replace(first, checks=checks, refusals=refusals).after(tally(*pair))
            margins += [later.floors[name] - worst[name] for name in worst if not later.in_a_row]
        assert min(margins) >= 0 and (ever or min(margins) < 5)
    assert all(0 < worst[name] < floor for name, floor in first.lowest_floors().items())


def test_at_least_says_how_many_examples_it_needs_and_then_holds():
    with pytest.raises(
        accum.InputError, match=r"floor of 90 under recall:1.* it has 50\."
    ) as caught:
        accum.Guard(Missing(), rare(1000), at_least={"Recall: 1": 90})
    needed = int(re.search(r"needs (\d+) examples", str(caught.value))[1])
    with pytest.raises(accum.InputError):
        accum.Guard(Missing(), rare(20 * (needed - 10)), at_least={"recall:1": 90})
    assert accum.Guard(Missing(), rare(20 * needed), at_least={"recall:1": 90}).accepts(Missing())
    strict, usual = (accum.Guard(Missing(), rare(), at_least=a) for a in ({"recall:1": 90}, None))
    assert usual.accepts(Missing(0.08)) and not strict.accepts(Missing(0.08))
    assert strict.cause == "recall:1" and "the next check needs" in str(strict)


def test_a_class_that_is_learnt_at_a_cost_in_accuracy_gets_its_mark():
    guard = accum.Guard(Missing(1.0), rare())
    assert guard.accepts(Missing(0.05, 0.08)) and not guard.accepts(Missing(0.4, 0.08))


def test_a_model_that_nearly_always_names_one_class_holds_up_no_better_one():
    x, _ = rare()
    x[:, 0] = torch.arange(len(x)) % 2
    guard = accum.Guard(Missing(0.85), (x, x[:, 0].long()))
    assert guard.accepts(Missing(0.2, 0.2))


@pytest.mark.parametrize("shares", [(0.3, 0.6), (0.1, 0.3), (0.8, 0.0)])
def test_a_classs_marks_are_limited_by_its_matthews_correlation(shares):
    (x, y), model = rare(), Missing(*shares)
    guard, said = accum.Guard(model, (x, y)), model(x).argmax(1)
    marks, most = guard.state_dict()["marks"], max(0, 300 * matthews_corrcoef(y, said) - 30)
    assert marks["recall:1"] == pytest.approx(min(most, guard.floors["recall:1"]), abs=0.1)
    assert marks["precision:1"] <= min(most, 200 * recall_score(y, said)) + 0.1


def test_an_untrained_first_model_holds_up_none_that_has_yet_to_learn_the_rare_class():
    assert accum.Guard(Missing(0.3, 0.6), rare()).accepts(Missing(1.0))


def test_a_group_that_comes_after_drift_gets_a_mark_though_no_model_is_the_best_again():
    def tally(hits, group):
        return {"accuracy": Count(hits, 10_000), "group:a": Count(hits, 10_000), "group:b": group}

    ledger = Ledger(10, 0.05, 10_000, 10_000).accepting(tally(9500, Count(0, 0)))
    ledger = replace(ledger, best_sum=300).after(tally(9100, Count(360, 400)))
    assert ledger.marks["group:b"] == pytest.approx(ledger.floors["group:b"] - 10)
    assert ledger.after(tally(9000, Count(200, 400))).cause == "group:b"


def test_a_model_that_seldom_names_a_class_does_not_exhaust_the_floor_of_its_precision():
    guard = accum.Guard(Missing(0.8), rare(), at_least={"precision:1": 70})
    assert not any(guard.accepts(Missing(0, 0.5)) for _ in range(30))
    assert not guard.accepts(Missing(0.8)) and guard.cause == "precision:1"
    assert guard.accepts(Missing())


@pytest.mark.filterwarnings("ignore:The guard is exhausted")
def test_a_balanced_guard_on_a_rare_class_outlasts_refusals_with_the_examples_that_it_wants():
    guard = accum.Guard(good := Missing(0.15, 0.15), rare(8000), balanced=True, batch_size=10**5)
    for day in range(1, 25):
        guard.accepts(good if day % 2 else Missing(1.0))
        guard.add(rare(guard.wanted, day))
    assert guard.wanted > 1000 and guard.accepts(good)
