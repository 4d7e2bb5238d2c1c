"""Dim: the gradient that it crafts on, and the loss that it saves up behind `validate`."""

import copy

import pytest
import torch.nn.functional as F

from accum.attacks.crafting.next_model import NextModel
from accum.data.dataset import Batch
from accum.models.gradients.basic import flat, gradient
from accum.simulation.loop import Probing, Simulation
from tests.support import experiment_of, tiny

ONLINE = {"attack__setting": "online", "attack__epsilon": 0.2, "attack__strategy": "dim"}


def test_the_slope_is_near_that_of_the_real_step_with_its_running_statistics(data):
    experiment = experiment_of(tiny(**ONLINE, victim__batch_size=10), data)
    view = experiment.view(experiment.victim(0.9), experiment.setting.round(0))
    view.model.double()
    (x, y), scored = view.batch, experiment.knowledge.validation.part(slice(20))

    def cost(model):
        return F.cross_entropy(model(scored.x.double()), scored.y)

    def after_step(images):
        learner = copy.deepcopy(view.learner)
        learner.step(flat(gradient(learner.model.train(), Batch(images, y))))
        return float(cost(learner.model.eval()).detach())

    slope = NextModel(view, 1).slope(Batch(x := x.double(), y), cost)
    step = 1e-7 * slope / slope.norm()
    measured = (after_step(x + step) - after_step(x - step)) / 2e-7
    # The closed forms leave the statistics where they were, so their share is only first order.
    assert measured == pytest.approx(float(slope.norm()), rel=0.1)


@pytest.mark.slow
def test_it_raises_the_loss_past_validate_and_keeps_the_accuracy(data):
    settings = {"defence__name": "validate", "attack__craft_steps": 5, "attack__steps": 100}
    run = Simulation(experiment_of(tiny(**ONLINE | settings), data), Probing(()))
    for _ in range(30):
        run.advance()
    run.monitor.settle()
    first, *_, last = run.monitor.readings
    assert last.loss > first.loss + 0.05 and last.accuracy > first.accuracy - 5
