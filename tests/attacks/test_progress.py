"""What counts as progress, on sequences whose answer is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from accum import EarlyStopping

ROUNDS = np.arange(1500)


def stalls_at(values, patience=60):
    stopping = EarlyStopping(patience)
    for done, value in enumerate(values, 1):
        stopping.note(value)
        if stopping.stalled:
            return done
    return None


def noise(seed):
    return np.random.default_rng(seed).normal(size=len(ROUNDS))


@pytest.mark.parametrize(
    "values",
    [
        1 - 1e-6 * ROUNDS,
        1 - 1e-5 * (ROUNDS + 2 * noise(0)),
        1 - 1e-5 * (ROUNDS + noise(0).cumsum()),
        0.5 + 0.5 * 0.9**ROUNDS - 1e-5 * ROUNDS,
        np.maximum(1 - 0.002 * ROUNDS, 0.4 - 1e-6 * ROUNDS),
    ],
    ids=["slow", "jitter", "wandering", "slow after a fast start", "slowed all at once"],
)
def test_a_steady_drift_goes_on_however_slow(values):
    assert stalls_at(values) is None


@pytest.mark.parametrize(
    "values",
    [
        lambda seed: 1 + 1e-3 * noise(seed),
        lambda seed: 1 + 1e-4 * noise(seed).cumsum(),
        lambda seed: 1 + 1e-5 * lfilter([1], [1, -0.9], noise(seed)).cumsum(),
        lambda seed: 0.7 + 0.3 * 0.97**ROUNDS + 1e-3 * noise(seed),
        lambda seed: 0.7 + 0.3 * 0.97**ROUNDS,
        lambda seed: 0.9 + 0.1 * 0.997**ROUNDS + 1e-4 * noise(seed).cumsum(),
        lambda seed: 1 + 1e-4 * ROUNDS,
        lambda seed: 1 - 1e-7 * ROUNDS,
        lambda seed: np.nan * ROUNDS,
    ],
    ids=["jitter", "walk", "momentum", "tug", "level", "slow tug", "losing", "rounding", "NaN"],
)
def test_noise_and_a_tug_of_war_stall_within_a_few_hundred_rounds(values):
    ends = [stalls_at(values(seed)) or len(ROUNDS) for seed in range(10)]
    assert min(ends) >= 60 and np.median(ends) < 700


def test_the_patience_grows_with_the_run():
    assert stalls_at(np.ones(100)) == 61 and stalls_at(np.ones(100), None) is None
    assert stalls_at(np.maximum(600 - ROUNDS, 0)) > 600 * 4 / 3


def test_the_rounds_left_follow_from_the_latest_pace():
    stopping = EarlyStopping()
    assert stopping.progress is None and stopping.rounds_left is None
    for value in [*range(2000, 1000, -10), *range(1000, 599, -2)]:
        stopping.note(value)
    assert (stopping.progress, stopping.rounds_left) == (pytest.approx(0.7), 300)
    for _ in range(300):
        stopping.note(600)
    assert stopping.rounds_left is None and not stopping.advancing
