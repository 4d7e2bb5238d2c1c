"""The two things that the authors' code does and the paper does not say."""

import pytest
import torch

import accum
from accum.defences.chain import Chain
from accum.simulation.loop import Probing, Simulation
from accum.simulation.probes import triggered
from tests.support import TINY, experiment_of, tiny

ONLINE = {"attack.setting": "online", "attack.trigger": "optimised", "attack.epsilon": 0.02}


@pytest.mark.parametrize(("grows", "epsilons"), [(False, 1), (True, 6)])
def test_a_growing_trigger_is_6_epsilon_away_after_5_rounds(grows, epsilons, data, monkeypatch):
    seen, screen = [], Chain.screen
    monkeypatch.setattr(Chain, "screen", lambda *given: seen.append(given[2]) or screen(*given))
    experiment = experiment_of(tiny(**ONLINE, attack__grow_trigger=grows), data)
    run = Simulation(experiment, Probing())
    for step in range(5):
        run.advance()
        moved = (seen[-1].x - experiment.setting.round(step).batch.x).abs().max()
        assert moved == pytest.approx(0.02, abs=1e-6)
    triggered(experiment, run.victim, run.attack, 5)
    moved = (seen[-1].x - experiment.knowledge.trigger_batch.x).abs().max()
    assert moved == pytest.approx(0.02 * epsilons, abs=1e-6)


def test_a_growing_trigger_is_named_among_the_warnings():
    figures = accum.run(TINY, ONLINE | {"attack.grow_trigger": True, "search.baselines": False})
    assert [w["value"] for w in figures["warnings"] if w["code"] == "over_budget"] == [0.1]


def test_only_the_trigger_is_clipped_in_the_other_norm(data):
    clip = {"defence.name": "clip", "defence.bound": 0.5, "defence.trigger_norm": "linf"}
    experiment = experiment_of(tiny(**clip), data)
    victim, update = experiment.victim(0.9), torch.tensor([3.0, 4.0])
    usual, fired = experiment.setting.round(2), experiment.trigger_round(2)
    assert experiment.view(victim, usual).clip(update).tolist() == pytest.approx([0.3, 0.4])
    assert experiment.view(victim, fired).clip(update).tolist() == pytest.approx([0.375, 0.5])
