"""The unit that the sleeper silences, and the harm of waking it."""

import pytest
import torch
from torch import nn

import accum
from accum.attacks.crafting.silent_unit import find_switch
from accum.models.gradients.basic import flat, gradient
from tests.attacks.support import on_half_of_the_seeds


class Residual(nn.Module):
    """Its last units are added to their input, so only those inside the block can fall silent."""

    def __init__(self):
        super().__init__()
        self.inner, self.outer, self.head = nn.Linear(6, 5), nn.Linear(5, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.head(x + self.outer(self.inner(x).relu()))


@pytest.mark.parametrize(
    ("layers", "outputs", "source"),
    [
        (lambda: [nn.Linear(6, 5), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 3)], 3, 6),
        (lambda: [nn.Linear(6, 5), nn.ReLU(), nn.Linear(5, 3)], 3, 0),
        (lambda: [Residual()], 6, 0),
        (lambda: [nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3)], None, None),
    ],
)
def test_no_gradient_reaches_a_silenced_unit(layers, outputs, source):
    torch.manual_seed(0)
    model = nn.Sequential(*layers())
    seen, unseen = (accum.Batch(torch.randn(30, 6), torch.arange(30) % 3) for _ in range(2))
    switch = find_switch(model, seen)
    if outputs is None:
        assert switch is None
        return
    assert (switch.bias.sum(), switch.outputs.sum(), switch.source.sum()) == (1, outputs, source)
    slope = flat(gradient(switch.set(model, -0.1).train(), unseen))
    assert slope.any() and not (slope * sum(switch)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("defence", "wake"), [("multi-krum", "statistics"), ("clip", "bias"), ("clip", "momentum")]
)
def test_the_sleeper_wrecks_a_model_in_secret(defence, wake):
    attack = {"strategy": "sleeper", "wake": wake, "steps": 200, "opportune": True}
    runs = on_half_of_the_seeds({"attack": attack, "defence.name": defence}, 50)
    assert wake == "momentum" or max(figures["drop_placebo"] for figures in runs) < 3
