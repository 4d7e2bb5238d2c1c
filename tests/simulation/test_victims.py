"""The victim's clients and optimisers against plain PyTorch."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector

from accum.config.victim import BurnInConfig
from accum.models.burn_in import learning_rate
from accum.models.gradients import client_updates
from accum.models.gradients.basic import flat, gradient
from accum.models.learner import AdamLearner, Learner
from accum.simulation.round import play
from tests.rounds import smooth_problem
from tests.support import experiment_of, tiny


def vector(model):
    return parameters_to_vector(model.parameters()).detach()


def sgd_step(optimiser, model, batch):
    optimiser.zero_grad()
    F.cross_entropy(model(batch.x), batch.y).backward()
    optimiser.step()


def test_adam_is_pytorchs():
    model, *batches = smooth_problem()
    learner = AdamLearner(copy.deepcopy(model), 0.01, 0.8, 0.1)
    adam = torch.optim.Adam(model.parameters(), 0.01, (0.8, 0.999), weight_decay=0.1)
    for batch in batches:
        sgd_step(adam, model, batch)
        update, before = flat(gradient(learner.model, batch)), vector(learner.model)
        foreseen = learner.descent(update)
        learner.step(update)
        torch.testing.assert_close(before - foreseen, vector(model))
    torch.testing.assert_close(vector(learner.model), vector(model))


def test_an_update_can_be_found_for_any_move_of_sgd():
    model, batch, *_ = smooth_problem()
    learner = Learner(model, 0.1, 0.9, 0.01)
    learner.step(flat(gradient(model, batch)))
    before = vector(model)
    learner.step(learner.update_for(before.cos()))
    torch.testing.assert_close(vector(model), before - before.cos())


def test_local_steps_without_momentum_are_fedavg(data):
    experiment = experiment_of(tiny(federation__local_steps=3), data)
    victim, draw = experiment.victim(0.0), experiment.setting.round(0)
    states = []
    for client in range(10):
        model = copy.deepcopy(victim.learner.model)
        sgd = torch.optim.SGD(model.parameters(), 0.1)
        for batch in (draw.batch, *draw.later):
            sgd_step(sgd, model, batch.part(slice(10 * client, 10 * client + 10)))
        states.append(model.state_dict())
    play(experiment.setting, victim, draw)
    for key, found in victim.learner.model.state_dict().items():
        torch.testing.assert_close(
            found.float(), torch.stack([s[key] for s in states]).float().mean(0)
        )
    assert not draw.batch.x.equal(draw.later[0].x)


def test_a_client_sends_the_moving_average_of_its_own_gradients(data):
    config = tiny(federation__client_momentum=0.75, federation__clients=10, model__norm="group")
    experiment = experiment_of(config, data)
    victim, setting, expected = experiment.victim(0.9), experiment.setting, 0
    for step in range(3):
        draw = setting.round(step)
        row = draw.senders.index(7)
        own = draw.batch.part(slice(10 * row, 10 * row + 10))
        expected = 0.75 * expected + 0.25 * flat(gradient(victim.learner.model, own))
        torch.testing.assert_close(experiment.view(victim, draw).honest[row - 2], expected)
        play(setting, victim, draw)


@pytest.mark.parametrize("split", [client_updates.coupled, client_updates.synchronised])
def test_without_batch_norm_a_row_is_the_gradient_of_the_clients_examples(split, data):
    experiment = experiment_of(tiny(model__norm="group"), data)
    model, batch = experiment.learner(0).model, experiment.setting.round(0).batch
    own = flat(gradient(model, batch.part(slice(30, 40))))
    torch.testing.assert_close(split(model, batch, 10)[3], own)


def test_with_batch_norm_the_fast_split_has_the_exact_mean_and_is_near_the_exact_rows(data):
    experiment = experiment_of(tiny(), data)
    model, batch = experiment.learner(0).model, experiment.setting.round(0).batch
    fast, exact = (
        f(model, batch, 10) for f in (client_updates.synchronised, client_updates.coupled)
    )
    torch.testing.assert_close(fast.mean(0), flat(gradient(model, batch)))
    assert (fast - exact).norm() < 0.25 * exact.norm()


def test_burn_ins_schedules():
    step, cosine = (BurnInConfig(epochs=8, schedule=name) for name in ("step", "cosine"))
    assert [learning_rate(step, e) for e in (3, 4, 6)] == pytest.approx([0.1, 0.01, 0.001])
    assert [learning_rate(cosine, e) for e in (0, 2, 4)] == pytest.approx(
        [0.1, 0.05 * (1 + math.sqrt(0.5)), 0.05]
    )
