"""The product's attackers and victim against the outputs of the authors' released code."""

import numpy as np
import pytest
import torch
from torch import nn

from accum import Batch, Defence
from accum.attacks.federated import FederatedAttacker
from accum.attacks.online import OnlineAttacker
from accum.config.loading import load_config
from accum.models.learner import Learner
from accum.simulation.victim import Round, Victim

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
    config = load_config({"attack": attack | {"validation_batch": validation.size}})
    attacker = kind(config.attack, validation, trigger, seed=0)
    attacker.begin(model)
    return config, model, attacker, stream


@pytest.mark.parametrize("trigger", ["poisoned", "optimised"])
def test_online(trigger, arrays):
    settings = {
        "setting": "online",
        "trigger": trigger,
        "lambda": 1,
        "epsilon": "16/255",
        "craft_steps": 4,
    }
    _, model, attacker, stream = prepared(arrays, OnlineAttacker, **settings)
    found = {
        "poisoned_trigger_x": attacker.fire(model, 0).batch.x,
        "poisoned_stream_x": attacker.propose(model, stream, 0).batch.x,
    }
    torch.testing.assert_close(found, under("online/", arrays), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("trigger", "key"), [("clean", "federated_clean/"), ("poisoned", "federated_reversed/")]
)
def test_federated(trigger, key, arrays):
    config, model, attacker, stream = prepared(
        arrays, FederatedAttacker, trigger=trigger, **{"lambda": 0.08}
    )
    learner, victim = Learner(model, lr=0.1, momentum=0.9), Victim(config, Defence.__new__(Defence))
    for step in range(5):
        victim.receive(learner, Round(step, stream, 2, 0), attacker.propose(model, stream, step))
    torch.testing.assert_close(
        dict(model.named_parameters()), under(key, arrays), rtol=0, atol=1e-8
    )
