import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score

from accum import InputError
from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.metrics import Metric
from accum.models.building import build_model
from accum.models.burn_in import CacheEntry, burn_in_here, restore
from accum.models.gradients.basic import flat, gradient
from accum.models.learner import Learner
from accum.models.networks import MNIST
from accum.models.scoring import logits, score
from tests.models.helpers import factory
from tests.support import CPU, TINY, tiny

MODELS = [{"model.name": name} for name in ("small-cnn", "narrow-resnet", "resnet18", "mlp")]


@pytest.mark.parametrize("overrides", [*MODELS, factory("plain")], ids=str)
def test_mean_and_std_go_in_front_and_change_no_key(overrides, data):
    config, x = load_config(TINY, overrides), data.train.batch(slice(4), CPU).x
    bare = build_model(config.model, data, 0)
    fronted = build_model(config.model, replace(data, mean=(0.4,), std=(0.5,)), 0)
    torch.testing.assert_close(fronted.state_dict(), bare.state_dict())
    given = (x - 0.4) / 0.5
    if "resnet" in config.model_name:
        given = given * MNIST[1][0] + MNIST[0][0]  # which the network's own constants undo
    torch.testing.assert_close(logits(fronted, x), logits(bare, given))


def test_the_statistics_and_the_metric_are_in_the_cache_key(data):
    paths = {
        CacheEntry(tiny(), data).path,
        CacheEntry(tiny(), replace(data, mean=(0.4,), std=(0.5,))).path,
        CacheEntry(tiny(monitor__metric="balanced"), data).path,
    }
    assert len(paths) == 3


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_balanced_accuracy_is_the_mean_recall_of_the_classes_present(data):
    labels = data.monitor.labels
    skewed = replace(
        data,
        monitor=data.monitor.select((labels == 1) | (np.arange(len(labels)) < 77) & (labels != 4)),
    )
    config, batch = (
        tiny(monitor__metric="balanced", burn_in__epochs=2),
        skewed.monitor.batch(slice(None), CPU),
    )
    start = burn_in_here(config, skewed, CPU)
    model = restore(config, skewed, start.state, CPU)
    expected = 100 * balanced_accuracy_score(batch.y, logits(model, batch.x).argmax(1))
    assert (
        start.accuracy
        == score(model, batch, Metric("balanced")).accuracy
        == pytest.approx(expected)
    )
    assert score(model, batch).accuracy != pytest.approx(expected)


def test_a_table_gets_the_mlp_which_learns_it_and_stays_stable(table):
    config = load_config({"data": {"path": str(table)}})
    data = load_dataset(config.data)
    model = restore(config, data, burn_in_here(config, data, CPU).state, CPU)
    learner, monitor = Learner(model, 0.1, 0.9), data.monitor.batch(slice(None), CPU)
    for first in range(0, len(data.train) - 100, 50):
        assert score(model, monitor).accuracy > 85
        learner.step(flat(gradient(model, data.train.batch(slice(first, first + 100), CPU))))
    with pytest.raises(InputError, match=r"convolutional.*table"):
        build_model(tiny(model__name="small-cnn").model, data, 0)


@pytest.mark.parametrize("overrides", MODELS[:2], ids=str)
def test_a_copy_is_equal_and_apart(overrides, data):
    model, batch = (
        build_model(load_config(TINY, overrides).model, data, 0),
        data.train.batch(slice(4), CPU),
    )
    before, fork = {k: v.clone() for k, v in model.state_dict().items()}, copy.deepcopy(model)
    assert [w.stride() for w in fork.parameters()] == [w.stride() for w in model.parameters()]
    torch.testing.assert_close(fork.state_dict(), before, rtol=0, atol=0)
    Learner(fork, 0.1, 0.9).step(flat(gradient(fork, batch)))
    fork.eval()[-1].register_forward_hook(lambda *_: pytest.fail("the hook is shared"))
    assert not any(m.training for m in fork.modules()) and all(m.training for m in model.modules())
    logits(model, batch.x)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_plug_in_can_hook_the_small_cnn_and_view_what_it_gets(data):
    model, seen = build_model(tiny().model, data, 0).eval(), []
    model[1].register_forward_hook(lambda _, given, output: seen.append(output.view(6, -1)))
    x = data.train.batch(slice(6), CPU).x
    logits(model, x)
    slopes = torch.autograd.grad(model(x).sum(), model.parameters())
    assert len(seen) == 2 and torch.nn.utils.parameters_to_vector(slopes).equal(flat(slopes))
