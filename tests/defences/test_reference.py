"""The product's aggregators and baseline attacks against ByzFL's outputs."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.rounds import Duel, aggregated, chain_of, smooth_problem

pytestmark = pytest.mark.reference


def computed(name, rounds, malicious):
    updates = rounds[0]
    if name in ("alie", "ipm"):
        model, trigger, validation, _ = smooth_problem()
        view = SimpleNamespace(
            honest=updates[malicious:], malicious=malicious, clients=len(updates)
        )
        return Duel(model, validation, trigger, strategy=name).attack.poison(view)
    chain = chain_of(name, malicious, radius=3)
    if name == "centered-clipping":
        return torch.stack([aggregated(chain, each) for each in rounds])
    if name in ("nnm", "arc"):
        return chain.links[0].preaggregate(updates)
    return aggregated(chain, updates)


def test_every_output(test_data):
    with np.load(test_data / "reference-aggregators.npz", allow_pickle=False) as file:
        rounds, malicious = torch.from_numpy(file["updates"]), int(file["malicious"])
        expected = {n[4:]: torch.from_numpy(file[n]) for n in file.files if n.startswith("out/")}
    assert expected
    found = {name: computed(name, rounds, malicious) for name in expected}
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8)
