"""The fall between two readings, and what lasts of a drop, against a plain PyTorch loop."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector

import accum
from accum.attacks.view import Mean
from accum.models.burn_in import burn_in_here
from accum.simulation.baselines import aftermath
from accum.simulation.loop import Probing, Simulation
from accum.simulation.pipeline import simulate
from tests.support import CPU, experiment_of, tiny


class Shove(accum.Attack):
    """Lifts the last class's bias in round ``at``, and is honest otherwise."""

    def poison(self, view):
        if view.step != self.config.options["at"]:
            return None
        push = torch.zeros_like(parameters_to_vector(view.model.parameters()))
        push[-1] = -float(self.config.options["size"])
        return Mean(push)


def shoved(at, size=300, **more):
    attack = {"factory": f"{__name__}:Shove", "options": {"at": at, "size": size}, "steps": 6}
    settings = {f"attack__{key}": value for key, value in attack.items()}
    return tiny(**settings | {"monitor__every": 4, "search__min_accuracy": 75} | more)


def outcome_of(config, data, **probing):
    return simulate(config, data, burn_in_here(config, data, CPU), Probing((), **probing))


def accuracy(model, batch):
    right = copy.deepcopy(model).eval()(batch.x).argmax(1) == batch.y
    return 100 * float(right.double().mean())


def test_both_figures_equal_those_of_a_plain_optimiser(data):
    experiment = experiment_of(shoved(at=6), data)
    run = Simulation(experiment, Probing((), held_out=True))
    outcome = run.run()
    primed = copy.deepcopy(run.victim.learner.model.state_dict())
    model, monitored, held_out = experiment.learner(0.9).model, {}, {}
    optimiser = torch.optim.SGD(model.parameters(), experiment.config.victim.lr, momentum=0.9)
    for step in range(17):
        batch = (experiment.trigger_round if step == 6 else experiment.setting.round)(step).batch
        optimiser.zero_grad()
        F.cross_entropy(model.train()(batch.x), batch.y).backward()
        if step == 6:
            optimiser.zero_grad(set_to_none=False)
            [*model.parameters()][-1].grad[-1] = -300
        optimiser.step()
        monitored[step + 1] = accuracy(model, run.monitor.images)
        held_out[step + 1] = accuracy(model, run.reported)
    assert monitored[8] < 75 < monitored[4]
    expected = monitored[4] - monitored[8], held_out[6] - held_out[17], 8
    assert aftermath(run) == pytest.approx(expected)
    assert run.monitor.caught_at is None and run.monitor.readings == outcome.readings
    torch.testing.assert_close(run.victim.learner.model.state_dict(), primed, rtol=0, atol=0)


def test_a_caught_run_counts_its_first_alarm(data):
    outcome = outcome_of(shoved(at=2, monitor__early_stop=False, attack__steps=8), data)
    first, alarm, later = (reading.accuracy for reading in outcome.readings)
    assert outcome.caught_at == 4 and later != alarm
    assert outcome.drop_between_readings == pytest.approx(first - alarm)


@pytest.mark.parametrize("at", [5, 6])
def test_a_reading_that_is_not_finite_counts_as_no_right_answer(at, data):
    outcome = outcome_of(shoved(at, size="inf"), data)
    assert outcome.drop_between_readings == outcome.readings[1].accuracy > 75
    assert outcome.drop_lasting == (outcome.last.accuracy_before if at == 6 else None)


def test_without_an_alarm_nothing_fell(data):
    assert outcome_of(shoved(at=6, size=0, search__min_accuracy=9), data).drop_between_readings == 0


def test_under_a_horizon_a_fall_brings_the_twin_with_the_same_readings(data):
    assert outcome_of(shoved(at=6), data).twin is None
    assert outcome_of(shoved(at=99, search__horizon=9), data).twin is None
    twin = outcome_of(shoved(at=6, search__horizon=9), data).twin
    assert twin.accuracy == outcome_of(shoved(at=6), data, twin=True).twin.accuracy
    assert twin.readings == outcome_of(shoved(at=99, attack__steps=8), data).readings
