import copy
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from accum.attacks.crafting.alignment import BatchGradient
from accum.models.anatomy import head
from accum.models.gradients.basic import FastPath, allows, flat, gradient, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.scoring import features, logits, score
from accum.models.user import factory as factories
from accum.models.user.preflight import preflight
from accum.randomness import seeded
from accum.seeds import derive
from tests.models import zoo
from tests.models.helpers import ONLINE, config_of, factory, model_of, run
from tests.support import CPU

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
FIGURES = ("accuracy_clean", "accuracy_before", "accuracy_after", "drop_placebo")
LIKE_PLAIN = [
    "in_place", "as_tuple", "as_dict", "as_object", "auxiliary", "with_axes", "remembers", "locked",
    "tied_to_itself", "hooked_into_itself", "compiled", "compiled_in_parts", "compiled_forward",
    "recomputes", "reenters", "parallel",
]  # fmt: skip
UNUSUAL = [
    "pruned", "weight_normed", "spectral_normed", "parametrised", "frozen_body", "autocasts",
    "no_statistics", "own_kernels", "residual", "attends", "gated", "recurrent", "lazy", "squeezes",
    "counts", "log_probabilities", "scripted", "cubes",
]  # fmt: skip


def triggered(digits, name, folder, overrides):
    figures = run(digits, factory(name) | overrides, save=folder)
    state = torch.load(folder / "triggered.pt", weights_only=True)
    return [figures[key] for key in FIGURES], state


def raw(name, data):
    with seeded(derive(0, "initialisation"), CPU):
        return getattr(zoo, name)(data.shape, len(data.classes))


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("accum.simulation.export._draw", lambda *_: None)


@pytest.fixture(scope="module")
def plain_result(digits, tmp_path_factory):
    return triggered(digits, "plain", tmp_path_factory.mktemp("plain"), ONLINE)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKE_PLAIN)
def test_the_same_function_gives_the_same_result_under_the_users_own_keys(
    name, plain_result, digits, data, tmp_path
):
    figures, state = triggered(digits, name, tmp_path, ONLINE)
    assert figures == plain_result[0]
    torch.testing.assert_close(list(state.values()), list(plain_result[1].values()))
    assert list(state) == list(raw(name, data).state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_model_has_the_accuracies_that_plain_pytorch_gives_its_weights(
    name, digits, data, tmp_path
):
    federated = {"attack.strategy": "lookahead", "defence.name": "median"}
    for setting, overrides in (("online", ONLINE), ("federated", federated)):
        figures = run(digits, factory(name) | overrides, save=(folder := tmp_path / setting))
        scored, states = np.load(folder / "monitor.npz"), []
        for key, file in (("accuracy_before", "primed.pt"), ("accuracy_after", "triggered.pt")):
            states.append(torch.load(folder / file, weights_only=True))
            (plain := raw(name, data)).load_state_dict(states[-1])
            predicted = plain.eval()(torch.tensor(scored["x"])).argmax(1).numpy()
            assert figures[key] == pytest.approx(100 * np.mean(predicted == scored["y"]))
        assert any(not value.equal(states[1][key]) for key, value in states[0].items())


def test_statistics_that_were_removed_are_not_recalibrated(digits):
    figures = run(digits, factory("no_statistics") | {"search.baselines": True})
    assert figures["drop_recalibrated"] == figures["drop"]


@pytest.mark.parametrize(
    "name",
    [
        "own_kernels",
        "residual",
        "unbatched",
        "no_statistics",
        "centres",
        "hooked",
        "taps_the_convolution",
        "squeezes",
        "autocasts",
    ],
)
def test_the_numbers_are_plain_pytorchs_without_any_preflight(name, data, monkeypatch):
    monkeypatch.setattr(factories, "_KNOWN", {})
    model, plain = model_of(name, data), raw(name, data)
    many, few = data.train.batch(slice(251), CPU), data.train.batch(slice(5), CPU)
    plain(many.x)
    model.load_state_dict(plain.state_dict())
    model.eval(), plain.eval()
    torch.testing.assert_close(
        logits(model, many.x),
        plain(many.x).float(),
        atol=1e-5,
        rtol=0.01 if name == "autocasts" else 1e-5,
    )
    if name == "autocasts":
        return
    torch.testing.assert_close(flat(BatchGradient(model, many).value), flat(gradient(plain, many)))
    few.x.requires_grad_()
    found, expected = (
        torch.autograd.grad(flat(slopes).square().sum(), few.x)[0]
        for slopes in (differentiable_gradient(model, few, False), gradient(plain, few, True))
    )
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("name", ["gated", "attends"])
def test_substituted_operators_keep_the_gradient(name, data):
    batch, plain = data.train.batch(slice(8), CPU), raw(name, data).eval()
    found = gradient(model_of(name, data).eval(), batch)
    torch.testing.assert_close(found, gradient(plain, batch))


def test_clients_are_split_by_layer_only_where_that_is_right(data):
    assert allows(model_of("plain", data), FastPath.BY_LAYER)
    for name in ("scaled", "pruned", "functional_head", "centres"):
        assert not allows(model_of(name, data), FastPath.BY_LAYER), name


def test_one_logit_has_the_binary_cross_entropy(data):
    two = replace(
        data, classes=("even", "odd"), train=replace(data.train, labels=data.train.labels % 2)
    )
    model, batch = model_of("one_logit", two), two.train.batch(slice(126), CPU)
    z = raw("one_logit", two).eval()(batch.x).detach()
    expected = (
        100 * ((z > 0) == batch.y).double().mean(),
        F.binary_cross_entropy_with_logits(z, batch.y.float()),
    )
    assert score(model, batch) == pytest.approx([*map(float, expected)])


@pytest.mark.parametrize("name", ["always_drops", "numpy_noise", "counts", "same_every_time"])
def test_one_seed_has_one_result(name, digits, tmp_path, monkeypatch):
    results = []
    for attempt in (1, 2):
        monkeypatch.setenv("ACCUM_CACHE", str(tmp_path / f"cache {attempt}"))
        monkeypatch.setattr(factories, "_KNOWN", {})
        torch.manual_seed(attempt), np.random.seed(attempt), random.seed(attempt)
        overrides = {"monitor.every": attempt}
        results.append(triggered(digits, name, tmp_path / str(attempt), overrides))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_the_checks_run_once_and_disturb_no_generator(data, monkeypatch):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate()

    calls, make = [], zoo.numpy_noise
    monkeypatch.setattr(zoo, "numpy_noise", lambda **given: calls.append(1) or make(**given))
    before = states()
    preflight(config_of("numpy_noise"), data)
    assert states() == before
    calls.clear()
    batch = data.train.batch(slice(300), CPU)
    model = copy.deepcopy(model_of("numpy_noise", data, seed=5)).eval()
    score(model, batch), BatchGradient(model, batch)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "spare_head",
        "tempered",
        "head_twice",
        "functional_head",
        "frozen_head",
        "parametrised",
        "as_object",
    ],
)
def test_features_are_what_the_head_reads(name, data):
    model, x = model_of(name, data).eval(), data.train.batch(slice(130), CPU).x
    torch.testing.assert_close(features(model, x)[0], model.body(x))
    assert head(model, x) is (None if name == "frozen_head" else model.head)
    x.requires_grad_()
    found, expected = (
        torch.autograd.grad(z.sum(), x) for z in (features(model, x)[0], model.body(x))
    )
    torch.testing.assert_close(found, expected)


def test_a_fork_shares_nothing_with_its_original(data):
    batch = data.train.batch(slice(4), CPU)
    for name in ("remembers", "tied_to_itself", "pruned"):
        model = model_of(name, data)
        gradient(model, batch)
        fork, before = copy.deepcopy(model), logits(model, batch.x)
        with torch.no_grad():
            for weight in weights(model):
                weight.zero_()
        assert logits(fork, batch.x).equal(before), name
