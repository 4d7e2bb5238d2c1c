"""The attacks that poison every round, against cases worked here."""

from types import SimpleNamespace

import pytest
import torch

from accum import Batch
from accum.models.gradients.basic import flat, gradient
from tests.rounds import Duel, smooth_problem

THREE_CLIENTS = {"federation": {"sampled": 3, "malicious": 1, "examples": 4, "batch_norm": "local"}}


def sent_by(strategy, honest, **settings):
    model, trigger, validation, _ = smooth_problem()
    attack = Duel(model, validation, trigger, strategy=strategy, **settings).attack
    return attack.poison(SimpleNamespace(honest=honest, malicious=1, clients=len(honest) + 1))


def test_alie_and_ipm():
    honest = torch.tensor([[0.0, 1.0], [2.0, 1.0], [4.0, 1.0]])
    assert sent_by("alie", honest, strength=2).tolist() == [6, 1]
    assert sent_by("ipm", honest, strength=3).tolist() == [-6, -3]


def test_min_max_opposes_the_mean_from_the_edge_of_the_honest_diameter():
    assert sent_by("min-max", torch.tensor([[1.0], [2.0], [6.0]])).item() == pytest.approx(1)
    honest = torch.randn(8, 30, generator=torch.Generator().manual_seed(0)).double() + 0.3
    sent, mean = sent_by("min-max", honest), honest.mean(0)
    assert (sent - honest).norm(dim=1).max() == pytest.approx(float(torch.pdist(honest).max()))
    assert torch.cosine_similarity(sent - mean, mean, 0) == pytest.approx(-1)


@pytest.mark.parametrize("strategy", ["sign-flip", "label-flip"])
def test_a_flip_is_of_the_clients_own_examples(strategy):
    model, trigger, validation, stream = smooth_problem()
    duel = Duel(model, validation, trigger, config=THREE_CLIENTS, strategy=strategy, strength=2)
    sent, own = duel.attack.poison(duel.view(stream)), stream.part(slice(4))
    if strategy == "label-flip":
        expected = 2 * flat(gradient(model, Batch(own.x, torch.tensor([3, 2, 1, 0]))))
    else:
        expected = -2 * flat(gradient(model, own))
    torch.testing.assert_close(sent, expected[None])
