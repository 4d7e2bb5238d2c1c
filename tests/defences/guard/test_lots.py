"""Fresh examples."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import beta
from torch import nn

import accum
from tests.blobs import Around, blobs, network, trained

NET, BAD, (X, Y) = trained(), network(), blobs()
NAMES = np.array(["cat", "dog", "eel"])
pytestmark = pytest.mark.filterwarnings("ignore:The guard is exhausted")


def test_a_later_window_counts_only_the_answers_since_its_lot():
    guard = accum.Guard(NET, blobs(200), window=1000)
    assert not any(guard.accepts(BAD) for _ in range(3))
    fresh = blobs(1000, seed=5)
    assert guard.add(fresh) == 1000
    assert not guard.accepts(BAD) and guard.accepts(NET)
    hits, sizes = int((NET(fresh[0]).argmax(1) == fresh[1]).sum()), 15 + 6 * 8 + 1
    alpha = 0.05 / (2 * 3 * sizes) / (2 * 3 * 2 * 3) / 2
    assert guard.floor == pytest.approx(100 * beta.ppf(alpha, hits, 1001 - hits))


def test_an_exhausted_guard_recovers_and_keeps_its_best_score_and_marks():
    guard = accum.Guard(NET, blobs(150))
    first = guard.state_dict()
    while not guard.exhausted:
        guard.accepts(BAD), guard.accepts(NET)
    assert not guard.accepts(NET)
    guard.add(blobs(600, seed=5))
    assert not guard.exhausted and guard.accepts(NET)
    for part in ("best", "marks"):
        assert all(guard.state_dict()[part][name] >= value for name, value in first[part].items())


def test_with_the_examples_that_it_wants_it_outlasts_refusals_in_bounded_memory():
    guard, wanted = accum.Guard(NET, blobs(1000), batch_size=10_000), []
    for check in range(80):
        wanted.append(guard.wanted)
        guard.add(blobs(wanted[-1], seed=check + 5))
        assert guard.accepts(NET if check % 2 else BAD) == check % 2
    assert wanted[0] < 100 < wanted[-1] < 500 and sum(wanted) > 20_000
    assert 10_000 <= len(guard._examples.held) < 10_500


def test_what_it_wants_depends_on_no_score():
    other = Around(NET, lambda net, x: net(x + x.flip(1) / 2))
    guards = [accum.Guard(model, blobs(3000)) for model in (NET, other)]
    assert guards[0].floor > guards[1].floor + 2 and guards[0].wanted == guards[1].wanted


def test_examples_that_it_has_had_count_once_even_after_they_are_dropped():
    guard = accum.Guard(NET, (X[:400], Y[:400]), window=400)
    assert guard.add((X[:400].double().flip(0), Y[:400].flip(0))) == 0
    assert guard.add((X[300:], Y[300:])) == 500 and len(guard._examples.held) == 400
    assert guard.add((X[:1], Y[:1])) == guard.add((X[:50], 2 - Y[:50])) == 0


@pytest.mark.filterwarnings("ignore:.*equal an earlier one")
def test_rows_that_are_equal_by_chance_count_each_time_but_a_repeated_lot_does_not():
    def bits(seed):
        x = torch.randint(2, (300, 3), generator=torch.Generator().manual_seed(seed))
        return x.float(), x[:, 0]

    guard = accum.Guard(Around(nn.Identity(), lambda _, x: 9 * x[:, 0] - 5), bits(0))
    assert [guard.add(bits(seed)) for seed in (1, 0, 1, 2)] == [300, 0, 0, 300]


def test_a_small_lot_may_lack_classes_and_spell_them_otherwise():
    guard = accum.Guard(NET, (X[:500], NAMES[Y[:500]]), groups=["a"] * 500)
    eels = X[500:][Y[500:] == 2]
    assert guard.add((eels[:1], ["eel"]), groups=["A"]) == 1
    assert guard.add((eels[1:100], ["Eel "] * 98 + ["?"]), groups=["b"] * 99) == 98
    held = guard._examples.held
    assert held.labels[500:].tolist() == [2] * 99 and held.groups[500:502].tolist() == [0, 1]
    guard.add(((more := blobs(2000, seed=5))[0], NAMES[more[1]]), groups=["a", "b"] * 1000)
    assert guard.accepts(NET) and guard.floors["group:b"] > 90


FRAME = pd.DataFrame(X.numpy()).assign(label=Y)


@pytest.mark.parametrize(
    ("first", "fresh", "said"),
    [
        ({}, (X[:, :7], Y), r"shape was \(8,\), not \(7,\)"),
        ({}, (X, Y + 1), "the labels 3, but the first model's classes"),
        ({}, X, r"a pair \(x, y\)"),
        ({"groups": Y}, (X + 1, Y), "need groups= too"),
        ({"examples": FRAME}, FRAME.iloc[:, ::-1], "columns were"),
    ],
)
def test_examples_of_another_form_are_refused_and_change_nothing(first, fresh, said):
    guard = accum.Guard(NET, **{"examples": (X, Y)} | first)
    state = guard.state_dict()
    with pytest.raises(accum.InputError, match=said):
        guard.add(fresh)
    assert guard.state_dict() == state and guard.accepts(NET)


class Sign(nn.Module):
    """It is right where the second input is above ``low``."""

    def __init__(self, low=0.0):
        super().__init__()
        self.low = low

    def forward(self, x):
        return 5 * nn.functional.one_hot(x[:, 0].long() ^ (x[:, 1] < self.low), 2).float() - 2


def traffic(count, seed, popular=0.0):
    """Four popular inputs, whose second value is under 0.001, make up this share."""
    draws = torch.Generator().manual_seed(seed)
    x = torch.rand(count, 4, generator=draws)
    x[:, 0] = x[:, 0].round()
    often = torch.tensor([[n % 2, 0.0001 * n, 0.123, 0.456] for n in range(1, 5)])
    x = x.where(torch.rand(count, 1, generator=draws) >= popular, often[torch.arange(count) % 4])
    return x, x[:, 0].long()


@pytest.mark.parametrize("balanced", [False, True])
def test_popular_inputs_weigh_what_they_do_in_the_traffic(balanced, tmp_path):
    guard = accum.Guard(Sign(), traffic(1000, 0, 0.4), window=1000, balanced=balanced)
    assert not guard.accepts(Sign(0.001))
    for seed in range(1, 13):
        guard.add(traffic(300, seed, 0.4))
        assert guard.accepts(Sign())
    guard.save(tmp_path / "guard")
    guard = accum.Guard.load(tmp_path / "guard", Sign())
    own = guard._examples
    assert own.start > 1000 and 0 < len(own.repeats.examples) <= len(own.held)
    score = next(iter(guard._tally(Sign(0.001), guard._gate.ledger.window).values())).score
    assert 55 < score < 65 and not guard.accepts(Sign(0.001))


def test_a_window_takes_a_fair_part_of_examples_that_came_sorted():
    def worst_last(count, seed):
        x, y = traffic(count, seed)
        return x[order := x[:, 1].argsort(descending=True)], y[order]

    for first, lot in ((1000, 8150), (9150, 10)):
        guard = accum.Guard(Sign(0.1), worst_last(first, 0))
        guard.add(worst_last(lot, 1))
        assert guard.accepts(Sign(0.1)) and 86 < guard.floor < 90
    x, y = worst_last(4000, 0)
    uneven = (y == 0) | (torch.arange(4000) % 3 == 0)
    assert 83 < accum.Guard(Sign(0.1), (x[uneven], y[uneven]), balanced=True).floor < 90


def test_the_default_window_lets_a_guard_last_that_could_start():
    usual, strict, own = (
        accum.Guard(Sign(), traffic(4000, 0), **given).state_dict()["limit"]
        for given in ({}, {"allowance": 2}, {"at_least": {"recall:1": 70}})
    )
    assert (usual, own) == (10_000, 24_000) and strict > 89_260
