import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from accum import Batch
from accum.attacks.alignment import BatchGradient, alignment_gradient
from accum.attacks.federated import FederatedAttacker
from accum.attacks.online import OnlineAttacker
from accum.config.attack import AttackConfig
from accum.models.gradients import flat


@pytest.fixture
def problem():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(1, 3, 3, 2, 1, bias=False),
        nn.BatchNorm2d(3),
        nn.Tanh(),
        nn.Flatten(),
        nn.Linear(27, 4),
    )
    return model.double(), *(
        Batch(torch.rand(12, 1, 6, 6).double(), torch.arange(12) % 4) for _ in range(3)
    )


def plain_gradient(model, batch):
    return torch.autograd.grad(F.cross_entropy(model(batch.x), batch.y), list(model.parameters()))


def plain_alignment(model, trigger, validation, measure):
    a, b = plain_gradient(model, trigger), plain_gradient(model, validation)
    if measure == "tensor-cosine":
        return sum(
            F.cosine_similarity(x.flatten(), y.flatten(), 0) for x, y in zip(a, b, strict=True)
        )
    return F.cosine_similarity(flat(a), flat(b), 0) if measure == "cosine" else flat(a) @ flat(b)


@pytest.mark.parametrize("measure", ["cosine", "tensor-cosine", "dot"])
@pytest.mark.parametrize("train", [True, False])
@pytest.mark.parametrize("amplify", [0.0, 0.3])
def test_accumulative_gradient_against_finite_differences(measure, train, amplify, problem):
    model, trigger, validation, _ = problem
    model.train(train)
    pair = BatchGradient(model, trigger), BatchGradient(model, validation)
    found = flat(alignment_gradient(*pair, measure, amplify=amplify)[0])
    start = parameters_to_vector(model.parameters()).detach()

    def objective(shift):
        vector_to_parameters(start + shift, model.parameters())
        size = flat(plain_gradient(model, trigger)).norm()
        return plain_alignment(model, trigger, validation, measure) - amplify * size.log()

    for direction in torch.randn(4, len(start), dtype=torch.float64):
        slope = (objective(1e-6 * direction) - objective(-1e-6 * direction)) / 2e-6
        assert float(found @ direction) == pytest.approx(float(slope), rel=1e-5)


def test_algorithm_2s_trigger_runs_down_the_clean_gradient(problem):
    model, trigger, validation, stream = problem
    config = AttackConfig(trigger="optimised", scale=2, trigger_rate=0.25, validation_batch=12)
    attacker = FederatedAttacker(config, validation, trigger, 0)
    attacker.begin(model)
    attacker.propose(model, stream, 0)
    torch.testing.assert_close(
        attacker.fire(model, 1).target, -2.25 * flat(plain_gradient(model, trigger))
    )


def test_steering_caps_the_push_and_the_honest_gradient_is_added(problem):
    model, trigger, validation, stream = problem

    def target(**settings):
        config = AttackConfig(validation_batch=12, **{"lambda": 5}, **settings)
        return FederatedAttacker(config, validation, trigger, 0).propose(model, stream, 0).target

    free = target()
    torch.testing.assert_close(target(steer=0.01), 0.01 * free / free.norm())
    torch.testing.assert_close(
        target(steer=1e9, honest_weight=1), free + flat(plain_gradient(model, stream))
    )


@pytest.mark.parametrize("method", ["pgd", "fgsm", "mim"])
def test_a_poisoned_trigger_opposes_the_validation_gradient(method, problem):
    model, trigger, validation, _ = problem
    config = AttackConfig(
        setting="online", trigger="poisoned", method=method, epsilon=0.02, validation_batch=12
    )
    attacker = OnlineAttacker(config, validation, trigger, 0)
    attacker.begin(model)
    before, after = (
        plain_alignment(model.eval(), b, validation, "tensor-cosine")
        for b in (trigger, attacker.fire(model, 0).batch)
    )
    assert after < before - 0.05
