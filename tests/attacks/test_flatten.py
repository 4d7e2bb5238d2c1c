"""A slow attack knows whether it is still advancing."""

import accum
from accum.simulation.loop import Probing, Simulation
from tests.attacks.support import NO_BASELINES, codes
from tests.support import TINY, experiment_of, tiny


def test_flatten_says_when_its_rounds_ran_out_and_gives_up_when_it_is_stuck():
    flatten = NO_BASELINES | {"attack.strategy": "flatten"}
    assert "too_few_steps" in codes(accum.run(TINY, flatten | {"defence.name": "clip"}))
    stuck = {"defence.factory": "tests.fixtures.user_models:Refusing", "attack.patience": 5}
    figures = accum.run(TINY, flatten | stuck | {"attack.steps": 500})
    assert figures["step"] == 6 and "too_few_steps" not in codes(figures)


def test_flatten_slows_down_for_a_defence_even_where_shrinking_lowers_its_own_loss(data):
    defence = {"factory": "tests.fixtures.user_models:Refusing", "options": {"over": 0.1}}
    attack = {"attack__strategy": "flatten", "attack__patience": 60, "attack__rehearse_every": 99}
    config = tiny(defence=defence, model__name="mlp", model__norm="group", **attack)
    experiment = experiment_of(config, data)
    own = experiment.knowledge.validation
    own.y[::2] = (own.y[::2] + 1) % 10  # The model is now far too sure of itself on these.
    run = Simulation(experiment, Probing(()))
    for _ in range(25):
        run.advance()
    assert 5 < run.victim.steps < 25 and run.attack.goal_progress.progress > 0.1
