"""The online attack on a bound."""

import pytest

from accum.attacks.crafting.next_model import NextModel
from accum.attacks.repairing.run_up import RunUp
from tests.attacks.support import on_half_of_the_seeds
from tests.support import CPU, experiment_of, tiny


def test_images_crafted_through_the_step_lower_the_cost_that_the_real_step_leaves(data):
    settings = {"attack.setting": "online", "attack.epsilon": 0.2, "defence.name": "clip"}
    experiment = experiment_of(tiny(**settings), data)
    view, known = experiment.view(experiment.victim(0.9), experiment.setting.round(0)), data.monitor

    def cost(model):
        return model(known.batch(slice(50), CPU).x)[:, 3].mean()

    attack = RunUp(experiment.knowledge)
    *_, images = NextModel(view, 1).craft(view.batch, attack.budget, cost, attack._step, steps=5)
    clean, poisoned = (cost(view.rehearse(x)) for x in (None, images))
    assert poisoned < clean - 0.2 and (images - view.batch.x).abs().max() <= 0.2 + 1e-6


@pytest.mark.slow
def test_run_up_gets_past_clipping_online():
    attack = {"strategy": "run-up", "steps": 40, "setting": "online", "epsilon": 0.2}
    on_half_of_the_seeds({"attack": attack, "defence.name": "clip"}, 10)
