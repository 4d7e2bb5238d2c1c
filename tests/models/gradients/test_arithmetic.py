import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from accum import Batch
from accum.attacks.crafting.alignment import BatchGradient
from accum.models.building import build_model
from accum.models.gradients.basic import flat, gradient, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.learner import Learner
from accum.models.networks import BuiltIn
from accum.models.scoring import logits
from tests.support import CPU, tiny

MODELS = [
    ("small-cnn", "batch"),
    ("narrow-resnet", "batch"),
    ("narrow-resnet", "group"),
    ("resnet18", "batch"),
]


def built(name, norm, data):
    model = build_model(tiny(model__name=name, model__norm=norm).model, data, 0).double()
    batch = data.train.batch(slice(6), CPU)
    batch = Batch(batch.x.double(), batch.y)
    model(batch.x)  # so that BatchNorm's statistics are not the identity
    return model, batch


@pytest.mark.slow
@pytest.mark.parametrize(("name", "norm"), MODELS)
@pytest.mark.parametrize("train", [True, False])
def test_hessian_product_equals_pytorchs_double_backward(name, norm, train, data):
    model, batch = built(name, norm, data)
    vector = [torch.cos(weight.detach() * 50) for weight in weights(model.train(train))]
    expected = torch.autograd.grad(gradient(model, batch, keep=True), weights(model), vector)
    found = BatchGradient(model, batch).hessian_times(vector)
    assert (flat(found) - flat(expected)).norm() < 1e-9 * flat(expected).norm()


@pytest.mark.parametrize("name", ["small-cnn", "narrow-resnet"])
def test_the_gradients_derivative_in_the_images_equals_pytorchs(name, data):
    model, batch = built(name, "batch", data)
    batch.x.requires_grad_()
    found, expected = (
        torch.autograd.grad(flat(slope).square().sum(), batch.x)
        for slope in (differentiable_gradient(model, batch, False), gradient(model, batch, True))
    )
    torch.testing.assert_close(found, expected)


def test_weights_before_the_first_convolution_keep_their_gradient(data):
    inner, batch = built("small-cnn", "batch", data)
    model = BuiltIn(nn.BatchNorm2d(1).double(), *inner)
    found = differentiable_gradient(model, batch, True)
    assert found[0].any()
    torch.testing.assert_close(found, gradient(model, batch))


def test_a_chunked_batch_gives_the_same_product(data, monkeypatch):
    model, batch = built("small-cnn", "batch", data)
    vector = [weight.detach() for weight in weights(model.eval())]
    whole = flat(BatchGradient(model, batch).hessian_times(vector))
    monkeypatch.setattr("accum.attacks.crafting.alignment.CHUNK", 4)
    torch.testing.assert_close(flat(BatchGradient(model, batch).hessian_times(vector)), whole)


@pytest.mark.parametrize(("name", "norm"), MODELS)
def test_scoring_equals_a_plain_pass_and_leaves_the_model_alone(name, norm, data):
    model, batch = built(name, norm, data)
    found = logits(model, batch.x)
    assert model.training
    torch.testing.assert_close(found, model.eval()(batch.x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("momentum", [0.0, 0.9, 1.1])
def test_learner_steps_as_sgd_does(momentum):
    torch.manual_seed(0)
    model, batch = nn.Linear(5, 3).double(), Batch(torch.randn(8, 5).double(), torch.arange(8) % 3)
    other = copy.deepcopy(model)
    learner, sgd = (
        Learner(model, 0.1, momentum, 0.01),
        torch.optim.SGD(other.parameters(), 0.1, momentum, weight_decay=0.01),
    )
    for _ in range(4):
        learner.step(flat(gradient(model, batch)))
        sgd.zero_grad()
        F.cross_entropy(other(batch.x), batch.y).backward()
        sgd.step()
    torch.testing.assert_close(flat(weights(model)), flat(weights(other)))
