"""The product's attackers and victim against the outputs of the authors' released code."""

import numpy as np
import pytest
import torch
from torch import nn

from accum import Batch
from tests.rounds import Duel

pytestmark = pytest.mark.reference


@pytest.fixture(scope="module")
def arrays(test_data):
    with np.load(test_data / "reference-rounds.npz", allow_pickle=False) as file:
        return {name: torch.from_numpy(file[name]) for name in file.files}


def under(prefix, arrays):
    return {
        key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
    }


def prepared(arrays, kind, **attack):
    layers = []
    for wide, wider in ((1, 4), (4, 8)):
        layers += [nn.Conv2d(wide, wider, 3, 2, 1, bias=False), nn.BatchNorm2d(wider), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32, 10)).double()
    model.load_state_dict(under("start/", arrays))
    trigger, stream, validation = (
        Batch(arrays[f"{n}_x"], arrays[f"{n}_y"]) for n in ("trigger", "stream", "val")
    )
    return Duel(model, validation, trigger, kind=kind, **attack), trigger, stream


@pytest.mark.parametrize("trigger", ["poisoned", "optimised"])
def test_online(trigger, arrays):
    settings = {"setting": "online", "lambda": 1, "epsilon": "16/255", "craft_steps": 4}
    duel, images, stream = prepared(arrays, trigger, **settings)
    found = {
        "poisoned_trigger_x": duel.attack.trigger(duel.view(images)),
        "poisoned_stream_x": duel.attack.poison(duel.view(stream)),
    }
    torch.testing.assert_close(found, under("online/", arrays), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("trigger", "key"), [("clean", "federated_clean/"), ("poisoned", "federated_reversed/")]
)
def test_federated(trigger, key, arrays):
    duel, _, stream = prepared(arrays, trigger, **{"lambda": 0.08})
    for step in range(5):
        duel.play(stream, step)
    model = duel.victim.learner.model
    torch.testing.assert_close(
        dict(model.named_parameters()), under(key, arrays), rtol=0, atol=1e-8
    )
