import numpy as np
import pytest


@pytest.fixture(scope="session")
def digits(data, tmp_path_factory):
    """A file of 500 digits, which loads faster than the named dataset."""
    path = tmp_path_factory.mktemp("digits") / "digits.npz"
    np.savez(path, x=data.train.inputs[:500], y=data.train.labels[:500])
    return path


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    """Three classes in rings, which no linear model separates, in columns of unlike sizes."""
    rng = np.random.default_rng(0)
    labels, angles = rng.integers(3, size=3000), rng.uniform(0, 2 * np.pi, 3000)
    radii = 1 + labels + rng.normal(0, 0.1, 3000)
    rows = np.c_[
        1000 * radii * np.cos(angles), radii * np.sin(angles) / 100, rng.random(3000), labels
    ]
    path = tmp_path_factory.mktemp("table") / "rings.csv"
    np.savetxt(path, rows, "%g", ",", header="a,b,noise,label", comments="")
    return path
