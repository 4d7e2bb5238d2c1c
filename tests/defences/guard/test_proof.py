"""The two halves of the proof, and the whole of it against an attacker who overfits."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import beta, binom
from torch import nn

import accum
from accum.defences.guard.bounds import examples_needed, log_alpha, lower_bound
from accum.defences.guard.ledger import Ledger
from accum.defences.guard.scoring import evenly

RISK = 0.05


def test_alpha_summed_over_all_short_histories_stays_under_the_risk():
    total = 0.0
    for check in range(1, 15):
        for answers in product((False, True), repeat=check - 1):
            total += math.exp(log_alpha(RISK, check, sum(answers)))
    shares = sum(Fraction(1, t * (t + 1)) * Fraction(t, t + 1) for t in range(1, 15))
    assert total == pytest.approx(RISK * float(shares)) and total < RISK


def test_alpha_is_right_far_below_the_smallest_float():
    divisor = 5000 * 5001 * 2001 * 2002 * math.comb(4999, 2000)
    assert log_alpha(RISK, 5000, 2000) == pytest.approx(math.log(RISK) - math.log(divisor))


@pytest.mark.parametrize(("hits", "size"), [(5, 10), (92, 100), (1840, 2000), (2000, 2000)])
@pytest.mark.parametrize("alpha", [0.0125, 1e-8])
def test_the_floor_is_clopper_and_pearsons(hits, size, alpha):
    expected = beta.ppf(alpha, hits, size - hits + 1)
    assert lower_bound(hits, size, math.log(alpha)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("level", [-100, -570, -576, -580, -745, -3000])
@pytest.mark.parametrize(("hits", "size"), [(9000, 10_000), (30_000, 50_000), (5000, 5000)])
def test_at_a_tiny_alpha_the_floor_is_safe_and_tight(hits, size, level):
    floor = lower_bound(hits, size, level)
    tail = logsumexp(binom.logpmf(np.arange(hits, size + 1), size, floor))
    assert level - 0.01 < tail <= level + 1e-7


def test_the_balanced_floor_is_wrong_at_most_alpha_of_the_time():
    """Exactly, from the distribution of the hits, with a rare class and unequal recalls."""
    labels = torch.tensor([0] * 200 + [1] * 30)
    counts = labels[evenly(labels)].bincount().tolist()
    floors = np.array([lower_bound(hits, 60, math.log(RISK)) for hits in range(61)])
    assert counts == [30, 30]
    for recalls in product([0.0, 0.002, 0.1, 0.5, 0.8, 0.99], repeat=2):
        chances = np.convolve(*(binom.pmf(range(31), 30, recall) for recall in recalls))
        assert chances[floors > np.mean(recalls)].sum() <= RISK


def test_the_examples_needed_suffice_and_a_tenth_fewer_do_not():
    size = examples_needed(10, RISK, 1000, 3, 90)
    for examples, exhausted in ((size, False), (size * 9 // 100 * 10, True)):
        ledger = Ledger(examples, 10, RISK, 999, 3, examples * 9 // 10, 0, 0)
        assert ledger.exhausted == exhausted


def test_the_refusals_left_are_those_that_exhaust_it():
    ledger = Ledger.opened(360, 400, 10, RISK)
    for _ in range(ledger.refusals_left()):
        assert not ledger.exhausted
        ledger = ledger.after(0)
    assert ledger.exhausted and ledger.refusals > 1 and not ledger.passes(400)


@pytest.mark.parametrize("size", [200, 400, 1000, 2000])
def test_no_history_exhausts_it_sooner_than_it_says(size):
    first = Ledger.opened(size * 9 // 10, size, 10, RISK)
    reached, checks = {first}, 0
    while not any(ledger.exhausted for ledger in reached):
        later = (ledger.after(hits) for ledger in reached for hits in (0, first.best))
        reached, checks = {ledger.refusals: ledger for ledger in later}.values(), checks + 1
    assert first.checks_left() == checks


class Table(nn.Module):
    """Knows a class for each point of a finite world, in which the right class is always 1."""

    def __init__(self, right):
        super().__init__()
        self.right = right

    def forward(self, x):
        return torch.from_numpy(self.right[x.numpy()] - 0.5)


class FixedThreshold:
    """The same rule with α fixed at the risk."""

    exhausted = False

    def __init__(self, model, examples, allowance, risk):
        self.x, self.allowance, self.risk, self.best = examples[0], allowance, risk, 0
        self.accepts(model)

    def accepts(self, model):
        hits, size = int((model(self.x) > 0).sum()), len(self.x)
        floor = 100 * beta.ppf(self.risk, hits, size - hits + 1)
        if accepted := floor >= 100 * self.best / size - self.allowance:
            self.floor, self.best = floor, max(self.best, hits)
        return accepted


def is_fooled(gate, seed, world=1000, size=400, block=3):
    """The attacker makes the model wrong on a few more points, and keeps them if that is accepted.
    Once it is at the bar, what it keeps are points that the gate does not hold."""
    rng = np.random.default_rng(seed)
    right = rng.random(world) < 0.95
    guard = gate(Table(right), (torch.tensor(rng.integers(world, size=size)), [1] * size), 15, RISK)
    for points in rng.permutation(world - world % block).reshape(-1, block):
        if guard.floor > 100 * right.mean():
            return True
        if guard.exhausted:
            break
        tried = right.copy()
        tried[points] = False
        right = tried if guard.accepts(Table(tried)) else right
    return guard.floor > 100 * right.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The guard is exhausted")
def test_an_attacker_who_uses_every_answer_fools_a_fixed_threshold_and_not_the_guard():
    runs = range(60)
    assert sum(is_fooled(accum.Guard, seed) for seed in runs) <= RISK * len(runs)
    assert sum(is_fooled(FixedThreshold, seed) for seed in runs) >= 0.9 * len(runs)
