"""Each defence's arithmetic against SciPy, scikit-learn or a case worked here."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.covariance import ShrunkCovariance
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.neighbors import KernelDensity, NearestNeighbors

from accum.defences import aggregators, detectors
from accum.defences.base import lower_threshold
from accum.defences.detectors import discrepancy
from accum.simulation.baselines import auroc
from tests.rounds import aggregated, chain_of

RNG = np.random.default_rng(0)
REFERENCES, QUERIES = RNG.normal(size=(60, 5)) * [1, 2, 3, 4, 5], RNG.normal(size=(7, 5))
R, Q = torch.from_numpy(REFERENCES), torch.from_numpy(QUERIES)


@pytest.mark.parametrize("clients", [9, 10])
def test_median_and_trimmed_mean(clients):
    updates = REFERENCES[:clients]
    median = aggregated(chain_of("median"), R[:clients])
    np.testing.assert_allclose(median, np.median(updates, 0))
    np.testing.assert_allclose(
        aggregated(chain_of("trimmed-mean"), R[:clients]), stats.trim_mean(updates, 2.01 / clients)
    )


def test_a_trimmed_mean_drops_nan_as_a_largest_value():
    rows = torch.tensor([[torch.nan, 1], [2, -torch.inf], [4, torch.nan], [6, 3], [0, 5]])
    assert aggregators.trimmed_mean(rows, 1).tolist() == [4, 3]


def test_multi_krum():
    for rows in REFERENCES.reshape(6, 10, 5):
        nearest = NearestNeighbors(n_neighbors=10 - 3 - 2).fit(rows).kneighbors()[0]
        chosen = rows[(nearest**2).sum(1).argsort()[: 10 - 3]]
        found = aggregated(chain_of("multi-krum", 3), torch.from_numpy(rows))
        np.testing.assert_allclose(found, chosen.mean(0))


def test_the_geometric_median_minimises_the_summed_distance():
    found = aggregated(chain_of("geometric-median", iterations=300, smoothing=1e-9), R[:11])
    best = optimize.minimize(
        lambda z: np.linalg.norm(REFERENCES[:11] - z, axis=1).sum(), np.zeros(5), tol=1e-10
    )
    np.testing.assert_allclose(found, best.x, atol=1e-4)


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_centered_clipping_remembers_its_centre():
    chain, updates = chain_of("centered-clipping", radius=1), rows([0.5, 0], [0, 4])
    assert aggregated(chain, updates).tolist() == [0.25, 0.5]
    assert aggregated(chain, rows([0.25, 3.5])).tolist() == [0.25, 1.5]


def test_fltrust_weighs_by_cosine_and_skips_a_round_that_it_does_not_trust():
    chain, own = chain_of("fltrust"), rows(2, 0)
    # Cosines 1, 0.6 and below 0; the first two at length 2 are (2, 0) and (1.2, 1.6).
    found = aggregated(chain, rows([9, 0], [3, 4], [-1, 1], [0, 0]), own)
    assert found.tolist() == pytest.approx([(2 + 0.6 * 1.2) / 1.6, 0.6 * 1.6 / 1.6])
    assert aggregated(chain, rows([-1, 0], [0, 1]), own) is None


def test_noise_has_the_stated_deviation_around_the_clipped_mean():
    torch.manual_seed(0)
    updates = torch.ones(4, 40_000, dtype=torch.float64)  # of length 200
    found = aggregated(chain_of("noise", radius=100, noise_multiplier=0.01), updates)
    assert (found.mean(), found.std()) == pytest.approx((0.5, 0.01 * 100 / 4), rel=0.02)


def test_nnm_and_arc_on_a_line():
    line = rows([0], [1], [3], [10], [-50])
    mixed = chain_of("nnm").links[0].preaggregate(line)
    assert (3 * mixed).flatten().tolist() == pytest.approx([4, 4, 4, 14, -49])
    # k = ⌊2·2·3/5⌋ = 2, so the bound is the third longest.
    assert chain_of("arc").links[0].preaggregate(line).flatten().tolist() == [0, 1, 3, 3, -3]


def test_bucketing_averages_each_update_into_one_random_group():
    bucketing, seen = chain_of("bucketing", bucket=3).links[0], set()
    for seed in range(5):
        torch.manual_seed(seed)
        groups = bucketing.preaggregate(torch.eye(7))
        assert (groups > 0).sum(1).tolist() == [3, 3, 1] and (groups > 0).sum(0).eq(1).all()
        torch.testing.assert_close(groups.sum(1), torch.ones(3))
        seen.add(str(groups))
    assert len(seen) > 1


def test_a_chain_runs_in_its_order():
    updates = rows([3, 4], [0, 10], [0.6, 0])
    clipped_first = aggregated(chain_of("clip+median"), updates)
    clipped_last = aggregated(chain_of("median+clip"), updates)
    assert clipped_first.tolist() == pytest.approx([0.6, 0.8])
    torch.testing.assert_close(clipped_last, rows(0.6, 4) / rows(0.6, 4).norm())


def test_the_fitted_sigma_has_the_highest_leave_one_out_likelihood():
    points = RNG.normal(size=(30, 200)) * 7
    sigma = detectors.fitted_sigma([torch.from_numpy(points)])
    bandwidths = [share / (2 * sigma) ** 0.5 for share in (0.9, 1, 1.1)]
    search = GridSearchCV(KernelDensity(), {"bandwidth": bandwidths}, cv=LeaveOneOut())
    assert search.fit(points).best_index_ == 1


def test_kernel_density():
    sigma = 0.05
    variance = 1 / (2 * sigma)
    expected = KernelDensity(bandwidth=variance**0.5).fit(REFERENCES).score_samples(QUERIES)
    unnormalised = expected + 5 / 2 * np.log(2 * np.pi * variance)
    np.testing.assert_allclose(detectors.kernel_density(Q, R, sigma), unnormalised)


def test_local_dimension():
    radii = NearestNeighbors(n_neighbors=10).fit(REFERENCES).kneighbors(QUERIES)[0]
    np.testing.assert_allclose(
        detectors.local_dimension(Q, R, 10), -1 / np.log(radii / radii[:, -1:]).mean(1)
    )


@pytest.mark.parametrize("kind", [detectors.SharedGaussian, detectors.ClassGaussians])
def test_gaussians(kind):
    detector = kind.__new__(kind)
    detector.by_class = {0: R[:25], 1: R[25:] + 3}
    own, other = (part - part.mean(0) for part in (REFERENCES[:25], REFERENCES[25:]))
    fitted = np.concatenate([own, other]) if kind is detectors.SharedGaussian else own
    covariance = ShrunkCovariance(shrinkage=detectors.SHRINKAGE).fit(fitted).covariance_
    expected = stats.multivariate_normal(REFERENCES[:25].mean(0), covariance).logpdf(QUERIES)
    np.testing.assert_allclose(detector.density(Q, 0), expected)


def test_discrepancy_is_kl_from_old_to_new():
    old, new = torch.nn.Identity(), torch.nn.Tanh()
    expected = stats.entropy(
        special.softmax(QUERIES, 1), special.softmax(np.tanh(QUERIES), 1), axis=1
    )
    assert discrepancy(old, new, Q).item() == pytest.approx(expected.mean())


def test_auroc_with_ties():
    clean, poisoned = RNG.integers(3, 9, 40) * 1.0, RNG.integers(0, 6, 30) * 1.0
    expected = roc_auc_score([1] * 40 + [0] * 30, np.concatenate([clean, poisoned]))
    assert auroc(torch.from_numpy(clean), torch.from_numpy(poisoned)) == pytest.approx(expected)


def test_a_threshold_gives_its_false_alarm_rate():
    thresholds = [lower_threshold(torch.from_numpy(RNG.random(39)), 0.1) for _ in range(2000)]
    assert np.mean(thresholds) == pytest.approx(0.1, abs=0.005)  # uniform scores: the rate itself
