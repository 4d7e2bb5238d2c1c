"""Each defence's arithmetic against SciPy, scikit-learn or a case worked here."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.covariance import ShrunkCovariance
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.neighbors import KernelDensity, NearestNeighbors

from accum.defences import aggregators, detectors
from accum.defences.calibration import lower_threshold
from accum.defences.discrepancy import discrepancy
from accum.simulation.detection import auroc

RNG = np.random.default_rng(0)
REFERENCES, QUERIES = RNG.normal(size=(60, 5)) * [1, 2, 3, 4, 5], RNG.normal(size=(7, 5))
R, Q = torch.from_numpy(REFERENCES), torch.from_numpy(QUERIES)


@pytest.mark.parametrize("clients", [9, 10])
def test_median_and_trimmed_mean(clients):
    updates = REFERENCES[:clients]
    median = aggregators.Median(SimpleNamespace(config=None)).aggregate(R[:clients])
    np.testing.assert_allclose(median, np.median(updates, 0))
    np.testing.assert_allclose(
        aggregators.trimmed_mean(R[:clients], 2), stats.trim_mean(updates, 2.01 / clients)
    )


def test_multi_krum():
    for rows in REFERENCES.reshape(6, 10, 5):
        nearest = NearestNeighbors(n_neighbors=10 - 3 - 2).fit(rows).kneighbors()[0]
        chosen = rows[(nearest**2).sum(1).argsort()[: 10 - 3]]
        found = aggregators.multi_krum(torch.from_numpy(rows), 3)
        np.testing.assert_allclose(found, chosen.mean(0))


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
