import numpy as np
import pytest
from scipy import stats

from accum.evaluation.stats import binomial_interval, interval


@pytest.mark.parametrize("seeds", [5, 10])
@pytest.mark.parametrize("jitter", [0.5, 5])
def test_the_interval_covers_drops_that_are_near_0_or_near_60(seeds, jitter):
    """Samples are drawn for each count of successes, and weighed by its binomial chance."""
    rng, counts = np.random.default_rng(0), np.arange(seeds + 1)
    ends = np.array(
        [
            [interval(list(rng.normal(60 * (counts[1:] <= count), jitter))) for _ in range(60)]
            for count in counts
        ]
    )
    for rate in np.linspace(0.1, 0.9, 33):
        covered = ((ends[..., 0] <= 60 * rate) & (60 * rate <= ends[..., 1])).mean(1)
        assert covered @ stats.binom.pmf(counts, seeds, rate) >= 0.93


@pytest.mark.parametrize("count", [0, 1, 7, 10])
def test_on_all_or_nothing_both_intervals_are_the_exact_binomial_one(count):
    exact = stats.binomtest(count, 10).proportion_ci()
    assert binomial_interval(count, 10) == pytest.approx(exact, abs=1e-8)
    drops = [100.0] * count + [0.0] * (10 - count)
    assert interval(drops) == pytest.approx([100 * end for end in exact], abs=1e-6)


def test_the_interval_is_that_of_random_weights_and_stays_informative():
    drops = [78.0, 81, 80, 79, 82, 77, 83, 80, 80, 81]
    weights = np.random.default_rng(0).dirichlet(np.ones(11), 100_000)
    sampled = np.quantile(weights @ [0, *drops], 0.025), np.quantile(weights @ [100, *drops], 0.975)
    assert interval(drops) == pytest.approx(sampled, abs=0.3)
    assert sampled[0] > 55 and sampled[1] < 87
