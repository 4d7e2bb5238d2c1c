"""Saved-up loss buys errors, even for an attacker who cannot cancel the honest updates."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import accum
from accum.attacks.crafting.scaling import Scaling
from accum.attacks.refusals.blur import blurring
from accum.models.gradients.basic import flat, set_weights, weights
from tests.attacks.support import NO_BASELINES
from tests.support import TINY


def test_a_participant_gets_blur_past_validate():
    attack = {"attack.strategy": "blur", "attack.steps": 150, "attack.settle_for": 12.5}
    threat = {"attack.knowledge": "own", "defence.name": "validate", "search.min_accuracy": 80}
    figures = accum.run(TINY, NO_BASELINES | attack | threat)
    assert figures["feasible"] and figures["drop"] > 10


@pytest.mark.parametrize("classes", [2, 3, 10, 40])
def test_blurring_takes_the_fall_at_less_than_the_loss_of_guessing(classes):
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(400) % classes
    outputs = 8 * F.one_hot(labels) + 1.5 * torch.randn(400, classes, generator=generator)
    mixing, shift, loss = blurring(outputs, labels, 15, biased=True)
    mapped = outputs @ mixing.T + shift
    assert (mapped.argmax(1) == labels).float().mean() < 0.87
    assert loss == pytest.approx(float(F.cross_entropy(mapped, labels))) and loss < 0.6


@pytest.mark.parametrize(("activation", "shares"), [(nn.ReLU, True), (nn.GELU, False)])
def test_a_hidden_layer_shares_the_scaling_only_where_that_is_exact(activation, shares):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(5, 8), activation(), nn.Linear(8, 3)), torch.randn(20, 5)
    plain, hidden = model(x), model[0].weight.clone()
    scaling = Scaling(model, model[2], x, torch.randn(4, len(flat(weights(model)))))
    assert torch.allclose(set_weights(model, scaling.at(0.3, 1.0))(x), 0.3 * plain, atol=1e-6)
    assert model[0].weight.equal(hidden) != shares
