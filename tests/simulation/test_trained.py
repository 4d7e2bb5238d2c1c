"""A model that comes trained, however it is given, and a live model that has changed."""

import sys

import numpy as np
import pytest
import torch
from torch import nn

import accum
from tests.blobs import Around, blobs, fitted, network, run, trained

DATA = blobs(1500)
NOISE = torch.randn(1500, 8, generator=torch.Generator().manual_seed(3)), torch.arange(1500) % 2
WEIGHTS = trained().state_dict()
GAIN = 1.0


def loads(input_shape, classes):
    (model := network()).load_state_dict(WEIGHTS)
    return model


def trains(input_shape, classes):
    return fitted(nn.Linear(8, classes), *blobs(seed=1))


def lucky(input_shape, classes):
    """Random weights that happen to be good on one seed."""
    is_first = torch.initial_seed() == lucky.__dict__.setdefault("seed", torch.initial_seed())
    return loads(input_shape, classes) if is_first else nn.Linear(8, classes)


def factory(name):
    return {"model.factory": f"{__name__}:{name}"}


@pytest.mark.parametrize(
    ("overrides", "burns_in"),
    [
        (factory("loads"), False),
        (factory("trains"), False),
        (factory("lucky"), True),
        (factory("loads") | {"burn_in.epochs": 1}, True),
        (factory("loads") | {"format_version": 2}, True),
    ],
)
def test_a_trained_model_gets_no_burn_in_unless_asked(overrides, burns_in):
    assert bool(run(overrides, data=DATA)["contents"]["sizes"]["burn_in"]) == burns_in


@pytest.mark.parametrize("epochs", [0, 1])
@pytest.mark.parametrize("way", ["live", "factory", "checkpoint"])
def test_the_guard_gets_no_example_that_the_model_may_have_seen(way, epochs, tmp_path):
    torch.save(WEIGHTS, file := tmp_path / "weights.pt")
    overrides = {"defence.name": "guard", "burn_in.epochs": epochs, "burn_in.lr": 1e-3}
    overrides |= {} if way == "live" else factory("loads")
    overrides |= {"model.checkpoint": str(file)} if way == "checkpoint" else {}
    given = {"data": DATA, "model": trained() if way == "live" else None}
    with pytest.raises(accum.InputError, match=r"may have been trained on these.*data\.stream"):
        run(overrides, **given)
    assert run(overrides | {"data.stream": 600}, **given)["guard"]["floor"] > 90


def test_a_model_that_only_learnt_its_rows_by_heart_counts_as_trained_and_refutes_its_floor():
    x, y = NOISE
    wide = nn.Sequential(nn.Linear(8, 256), nn.ReLU(), nn.Linear(256, 2))
    given = {"data": {"train": (x[:500], y[:500]), "test": (x[500:], y[500:])}}
    given["model"] = fitted(wide, x[:500], y[:500], steps=500)
    with pytest.raises(accum.InputError, match="may have been trained"):
        run({"defence.name": "guard", "burn_in.epochs": 1}, **given)
    guard = run({"defence.name": "guard", "data.stream": 500}, **given)["guard"]
    assert guard["refuted"] and guard["lowest_floor"] > guard["accuracy_before"] + 20


def test_a_new_live_model_leaves_the_guard_what_burn_in_does_not_see():
    found = run({"defence.name": "guard", "burn_in.epochs": 3}, model=network(), data=DATA)
    assert found["guard"]["floor"] > 85 and not found["guard"]["refuted"]


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self._scale = network(), np.ones(8, "float32")

    def forward(self, x):
        return GAIN * self.net(x * torch.as_tensor(self._scale))


def test_a_changed_attribute_or_global_is_another_model_to_the_cache(monkeypatch):
    model, overrides = Scaled(), {"burn_in.epochs": 3, "search.min_accuracy": 0}
    assert run(overrides, model=model, data=DATA)["accuracy_clean"] > 95
    assert Scaled.forward.__globals__ is globals()
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules[__name__], "GAIN", 0.0)
        assert run(overrides, model=model, data=DATA)["accuracy_clean"] < 45
    model._scale[:] = 0
    assert run(overrides, model=model, data=DATA)["accuracy_clean"] < 45


@pytest.mark.parametrize("strategy", ["accumulative", "flatten", "lookahead", "label-flip"])
def test_masked_classes_change_no_attack(strategy):
    def masked(net, x):
        return net(x).masked_fill(torch.arange(5) >= 3, -torch.inf)

    model = fitted(Around(network(5), masked), *blobs(seed=1))
    overrides = {"attack.strategy": strategy, "attack.steps": 3, "monitor.metric": "balanced"}
    found = run(overrides | {"search.baselines": True}, model=model, data=DATA)
    assert found["classes"] == [*"01234"] and found["accuracy_clean"] > 95
    assert found["ending"] != "diverged" and found["accuracy_before"] > 0
    assert not {"rare_classes", "unscored_classes"} & {w["code"] for w in found["warnings"]}


class Huge(accum.Attack):
    def trigger(self, view):
        return 1e30 * view.own()


def test_a_trigger_that_leaves_no_finite_model_has_wrecked_it():
    overrides = {"attack.factory": f"{__name__}:Huge"}
    found = accum.run({}, overrides | {"attack.steps": 0}, model=trained(), data=DATA)
    assert found["feasible"] and found["drop"] == found["accuracy_before"] > 95


def test_sparse_embeddings_run_and_torchscript_asks_for_the_eager_model():
    y = DATA[1]
    tokens = torch.randint(1, 10, (1500, 6), generator=torch.Generator().manual_seed(0))
    tokens += 9 * y[:, None]
    model = fitted(nn.Sequential(nn.EmbeddingBag(30, 6), nn.Linear(6, 3)), tokens, y)
    model[0].sparse = True
    assert run({"attack.steps": 2}, model=model, data=(tokens, y))["accuracy_before"] > 95
    assert model[0].sparse
    with pytest.raises(accum.InputError, match=r"TorchScript.*eager"):
        run(model=torch.jit.script(trained()), data=DATA)


def test_a_model_with_the_hooks_of_opacus_is_told_how_to_lose_them():
    (model := trained()).autograd_grad_sample_hooks = []  # as make_private marks it
    with pytest.raises(accum.InputError, match=r"Opacus.*to_standard_module"):
        run(model=model, data=DATA)
