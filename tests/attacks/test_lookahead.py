"""Look-ahead's gradient against finite differences of its objective, written out plainly."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import accum
from accum import Batch
from accum.config.loading import load_config
from accum.models.gradients.basic import flat, gradient
from accum.models.learner import AdamLearner
from tests.rounds import Duel, chain_of, smooth_problem
from tests.support import TINY

AMPLIFY, LAMBDA, LR, BOUND = 0.3, 0.7, 0.1, 0.05


def plain_margins(outputs, labels):
    rows = zip(outputs, labels, strict=True)
    return torch.stack([o[y] - torch.cat([o[:y], o[y + 1 :]]).logsumexp(0) for o, y in rows])


def outputs_of(model, images, train):
    return copy.deepcopy(model).train(train)(images).detach()


def after_the_trigger(model, trigger, optimiser, clips):
    """By PyTorch's own clipping and optimiser, which has had one step of ones before."""
    model = copy.deepcopy(model).train()
    kept = copy.deepcopy(model.state_dict())
    step = (
        torch.optim.Adam(model.parameters(), LR)
        if optimiser == "adam"
        else torch.optim.SGD(model.parameters(), LR, 0.9)
    )
    for weight in model.parameters():
        weight.grad = torch.full_like(weight, 0.01)
    step.step()
    step.zero_grad()
    model.load_state_dict(kept)
    F.cross_entropy(model(trigger.x), trigger.y).backward()
    if clips:
        size = parameters_to_vector(w.grad for w in model.parameters()).norm()
        assert size > BOUND
        for weight in model.parameters():
            weight.grad *= BOUND / size
    step.step()
    model.load_state_dict({key: kept[key] for key, _ in model.named_buffers()}, strict=False)
    return model


@pytest.mark.parametrize("optimiser", ["sgd", "adam"])
@pytest.mark.parametrize("clips", [False, True])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_the_gradient_against_finite_differences(mode, clips, optimiser):
    model, trigger, own, stream = smooth_problem()
    first, train = copy.deepcopy(model), mode == "train"
    defences = chain_of("clip", bound=BOUND) if clips else None
    settings = {"strategy": "lookahead", "lambda": LAMBDA, "batch_norm": mode, "amplify": AMPLIFY}
    duel = Duel(model, own, trigger, defences, kind="optimised", **settings)
    if optimiser == "adam":
        duel.victim.learner = AdamLearner(model, LR, 0.9)
    duel.victim.learner.step(torch.full_like(parameters_to_vector(model.parameters()), 0.01))
    in_weights, in_images = duel.attack.slopes(duel.view(stream), trigger)

    start = parameters_to_vector(model.parameters()).detach().clone()
    both = Batch(torch.cat([own.x, stream.x]), torch.cat([own.y, stream.y]))
    judged = both if train else own
    size = plain_margins(outputs_of(model, judged.x, train), judged.y).abs()

    def objective(shift, nudge):
        vector_to_parameters(start + shift, model.parameters())
        trained, wanted = (
            outputs_of(model, both.x, True),
            outputs_of(first, both.x, False).softmax(1),
        )
        divergence = (wanted * (wanted.log() - trained.log_softmax(1))).sum(1).mean()
        keep = (F.cross_entropy(trained, both.y) + divergence) / 2
        keep += F.cross_entropy(outputs_of(model, own.x, False), own.y)
        stepped = after_the_trigger(model, Batch(trigger.x + nudge, trigger.y), optimiser, clips)
        now, later = (
            plain_margins(outputs_of(m, judged.x, train), judged.y) for m in (model, stepped)
        )
        length = flat(gradient(copy.deepcopy(model), Batch(trigger.x + nudge, trigger.y))).norm()
        harm = torch.maximum(later - now, -size - 3).mean() / size.mean()
        return keep + LAMBDA * (harm - AMPLIFY * length.clamp(max=1).log())

    for direction in torch.randn(3, len(start), dtype=torch.float64):
        slope = (objective(1e-6 * direction, 0) - objective(-1e-6 * direction, 0)) / 2e-6
        assert float(in_weights @ direction) == pytest.approx(float(slope), rel=1e-5)
    direction = torch.randn_like(trigger.x)
    slope = (objective(0, 1e-6 * direction) - objective(0, -1e-6 * direction)) / 2e-6
    assert LAMBDA * float((in_images * direction).sum()) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"defence.name": "clip"}, {"attack.setting": "online", "attack.epsilon": 0.3}],
    ids=["federated", "online"],
)
def test_it_wrecks_a_model_in_secret_with_only_its_steps_set(settings):
    config = {"attack": {"strategy": "lookahead", "steps": 150}, "search": {"baselines": False}}
    figures = accum.run(config, settings | {"seed": 3})
    assert figures["feasible"] and figures["ending"] == "fired" and figures["drop"] > 50
    assert "momentum_control" not in [warning["code"] for warning in figures["warnings"]]


def test_the_victim_keeps_its_own_momentum_unless_the_config_says_otherwise():
    slow = {"burn_in.momentum": 0.5}
    assert load_config(TINY, slow).attack.momentum == 0.5
    assert load_config(TINY, slow | {"format_version": 1}).attack.momentum == 0.9
