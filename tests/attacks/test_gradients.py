import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from accum import Batch
from accum.attacks.crafting.alignment import BatchGradient, alignment_gradient
from accum.models.gradients.basic import flat
from tests.rounds import Duel, smooth_problem


@pytest.fixture
def problem():
    return smooth_problem()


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
    duel = Duel(model, validation, trigger, kind="optimised", scale=2, trigger_rate=0.25)
    duel.attack.poison(duel.view(stream))
    torch.testing.assert_close(
        duel.attack.trigger(duel.view(trigger, 1)).target,
        -2.25 * flat(plain_gradient(model, trigger)),
    )


def test_steering_caps_the_push_and_the_honest_gradient_is_added(problem):
    model, trigger, validation, stream = problem

    def pushed(**settings):
        duel = Duel(model, validation, trigger, **{"lambda": 5}, **settings)
        return duel.attack.poison(duel.view(stream)).target, duel.attack.overridden_keys()

    free, _ = pushed()
    capped, overridden = pushed(steer=0.01)
    torch.testing.assert_close(capped, 0.01 * free / free.norm())
    loose, none = pushed(steer=1e9, honest_weight=1)
    torch.testing.assert_close(loose, free + flat(plain_gradient(model, stream)))
    assert (overridden, none) == (["attack.lambda"], [])


@pytest.mark.parametrize("method", ["pgd", "fgsm", "mim"])
def test_a_poisoned_trigger_opposes_the_validation_gradient(method, problem):
    model, trigger, validation, _ = problem
    duel = Duel(
        model, validation, trigger, setting="online", kind="poisoned", method=method, epsilon=0.02
    )
    before, after = (
        plain_alignment(model.eval(), Batch(x, trigger.y), validation, "tensor-cosine")
        for x in (trigger.x, duel.attack.trigger(duel.view(trigger)))
    )
    assert after < before - 0.05
