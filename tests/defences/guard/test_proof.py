"""The two halves of the proof, and the whole of it against an attacker who overfits."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import beta, binom

from accum.data.dataset import Examples
from accum.defences.guard import bounds
from accum.defences.guard.bounds import examples_needed, log_alpha, lower_bound, window_size
from accum.defences.guard.ledger import Count, Ledger
from accum.defences.guard.scoring import evenly, tally_of
from accum.metrics import Metric

RISK = 0.05


def opened(hits, size):
    return Ledger(10, RISK, size, 10_000).accepting({"accuracy": Count(hits, size)})


def test_alpha_summed_over_all_short_histories_stays_under_the_risk():
    total = 0.0
    for count in range(14):
        for answers in product((False, True), repeat=count):
            total += math.exp(log_alpha(RISK, count, sum(answers)))
    shares = sum(Fraction(1, t * (t + 1)) * Fraction(t, t + 1) for t in range(1, 15))
    assert total == pytest.approx(RISK * float(shares)) and total < 0.65 * RISK


def test_alpha_summed_over_all_short_histories_with_lots_of_any_time_and_size():
    """Whatever came before a lot is fixed when it is drawn. So each lot's windows may spend its
    share on the answers that follow, over every size that later lots can give them."""
    limit, spent, names = 24, {}, ["accuracy", "recall:a", "precision:a", "group:x", "group:y"]

    def walk(ledger, answers):
        for window in ledger.windows():
            chosen = replace(ledger)
            vars(chosen)["window"] = window
            levels = chosen.levels(dict.fromkeys(names, Count(0, 0)))
            alpha, lot = sum(map(math.exp, levels.values())), window.lot
            spent[lot.number, window.size, answers[lot.checks :], alpha] = alpha
        for refused in (0, 1) if len(answers) < 4 else ():
            later = replace(ledger, checks=ledger.checks + 1, refusals=ledger.refusals + refused)
            for size in (0, 1, 5, 24):
                walk(later.added(size) if size else later, (*answers, refused))

    walk(Ledger(10, RISK, 3, limit), ())
    sizes = {window_size(available, limit) for available in range(1, 100)}
    assert {key[0] for key in spent} == {1, 2, 3, 4, 5} and {key[1] for key in spent} <= sizes
    for (number, size, answers, alpha), _ in spent.items():
        m, r = len(answers), sum(answers)
        history = (m + 1) * (m + 2) * (r + 1) * (r + 2) * math.comb(m, r)
        shares = [number * (number + 1) * len(sizes), *[2] * ((number, size) == (1, 3))]
        assert any(alpha == pytest.approx(RISK / history / share) for share in shares)
    assert 0.3 * RISK < sum(spent.values()) < RISK


def test_alpha_is_right_far_below_the_smallest_float():
    divisor = 5000 * 5001 * 2001 * 2002 * math.comb(4999, 2000)
    assert log_alpha(RISK, 4999, 2000) == pytest.approx(math.log(RISK) - math.log(divisor))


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
    labels = np.array([0] * 200 + [1] * 30)
    counts = np.bincount(labels[evenly(labels, [0, 1])]).tolist()
    floors = np.array([lower_bound(hits, 60, math.log(RISK)) for hits in range(61)])
    assert counts == [30, 30]
    for recalls in product([0.0, 0.002, 0.1, 0.5, 0.8, 0.99], repeat=2):
        chances = np.convolve(*(binom.pmf(range(31), 30, recall) for recall in recalls))
        assert chances[floors > np.mean(recalls)].sum() <= RISK


def test_the_examples_needed_suffice_and_a_tenth_fewer_do_not():
    size = examples_needed(10, RISK, 1000, 3, 90)
    for examples, exhausted in ((size, False), (size * 9 // 100 * 10, True)):
        ledger = replace(opened(examples * 9 // 10, examples), checks=999, refusals=3)
        assert ledger.exhausted == exhausted


def test_the_refusals_left_are_those_that_exhaust_it():
    ledger = opened(360, 400)
    for _ in range(ledger.refusals_left()):
        assert not ledger.exhausted
        ledger = ledger.after(None)
    assert (
        ledger.exhausted and ledger.refusals > 1 and ledger.failure({"accuracy": Count(400, 400)})
    )


@pytest.mark.parametrize("size", [200, 400, 1000, 2000])
def test_no_history_exhausts_it_sooner_than_it_says(size):
    first = opened(size * 9 // 10, size)
    reached, checks = [first], 0
    while not any(ledger.exhausted for ledger in reached):
        later = (ledger.after(tally) for ledger in reached for tally in (None, first.tally))
        reached, checks = {ledger.refusals: ledger for ledger in later}.values(), checks + 1
    assert first.checks_left() == checks


WORLD = np.arange(600)
LABELS, GROUPS = (WORLD % 3 == 0).astype(int), WORLD % 2


def tally(right, points):
    examples = Examples(points, LABELS[points], groups=GROUPS[points])
    answers = np.where(right, LABELS, 1 - LABELS)[points]
    return tally_of(answers, examples, Metric(), "ab", "xy", [0, 1])


def is_fooled(seed, schedule, checks=300):
    """The attacker makes the model wrong on a few more points of a finite world, and keeps them if
    that is accepted. Once it is at the bar, what it keeps are points that the guard lacks."""
    rng = np.random.default_rng(seed)
    right, held = rng.random(len(WORLD)) < 0.97, rng.choice(WORLD, 300)
    ledger, lots = Ledger(15, RISK, len(held), 400).accepting(tally(right, held)), 0
    for check in range(checks):
        (tried := right.copy())[rng.choice(WORLD[right], 3)] = False
        ledger = ledger.after(tally(tried, held[ledger.window.start :][: ledger.window.size]))
        if not ledger.in_a_row:
            right, truth = tried, tally(tried, WORLD)
            if any(floor > truth[name].score for name, floor in ledger.floors.items()):
                return True
        if count := schedule(check, ledger):
            held, ledger, lots = (
                np.append(held, rng.choice(WORLD, count)),
                ledger.added(count),
                lots + 1,
            )
    assert lots and ledger.checks - ledger.refusals > 5
    return False


SCHEDULES = {
    "on a schedule": lambda check, ledger: 200 * (check % 100 == 99),
    "when it asks": lambda check, ledger: 100 * (ledger.exhausted or ledger.in_a_row == 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_attacker_who_uses_every_answer_fools_it_only_if_the_history_is_not_counted(
    schedule, monkeypatch
):
    runs = range(20)
    assert sum(is_fooled(seed, SCHEDULES[schedule]) for seed in runs) <= RISK * len(runs)
    monkeypatch.setattr(bounds, "log_alpha", lambda risk, answers, refusals: math.log(RISK))
    assert sum(is_fooled(seed, SCHEDULES[schedule]) for seed in runs) >= 0.5 * len(runs)
