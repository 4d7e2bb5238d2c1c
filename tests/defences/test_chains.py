"""Chains that cannot work, and the state of defences."""

import threading

import pytest
import torch

import accum
from accum.attacks.view import Mean
from accum.models.gradients.basic import flat, weights
from accum.simulation.loop import Probing, Simulation
from accum.simulation.round import play
from tests.support import TINY, accum_here, experiment_of, tiny


class Counting(accum.Defence):
    """Keeps state in every way that a user might."""

    per_client = True

    def __init__(self, context):
        super().__init__(context)
        self.lock, self.rounds, self.seen = threading.Lock(), 0, []
        self.start = [flat(weights(context.learner.model)) * 1]

    def preaggregate(self, updates):
        self.rounds += 1
        self.seen.append(
            (self.round.step, self.round.senders, flat(weights(self.round.model)).sum())
        )
        self.start.append(None)
        return updates


class Aggregating(accum.Defence):
    per_client = True

    def aggregate(self, updates):
        return updates[0, :5]


@pytest.fixture(autouse=True)
def own_classes(monkeypatch):
    monkeypatch.setattr("accum.defences.registry.resolve", lambda spec, key: globals()[spec[2:]])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("median+trimmed-mean", "both aggregators"),
        ("bucketing+multi-krum", "needs at least 7 updates.*leave 5"),
        ("median+nnm", "write nnm\\+median"),
        ("validate+clip", "write clip\\+validate"),
        ("kd+clip", "does not apply"),
        ("nnm+", "not a defence"),
        ("none+clip", "none cannot"),
    ],
)
def test_a_chain_that_cannot_work_says_why(name, cause):
    with pytest.raises(accum.InputError, match=cause):
        accum.check(TINY, {"defence.name": name})
    assert accum_here("check", "demo", "--set", f"defence.name={name}").returncode == 2


@pytest.mark.parametrize(
    ("name", "cause"),
    [("median+m:Aggregating", "both aggregators"), ("m:Aggregating", r"aggregate returned \(5,\)")],
)
def test_a_users_link_is_held_to_the_same_rules(name, cause):
    with pytest.raises(accum.InputError, match=cause):
        accum.run(TINY, {"defence.name": name})


def test_state_follows_the_real_rounds_alone_and_sees_model_and_senders(data):
    config = tiny(defence__name="m:Counting+median", probes__every=1, attack__fire_at=99)
    run = Simulation(experiment := experiment_of(config, data), Probing())
    start = flat(weights(run.victim.learner.model)).sum().item()
    run.run()
    link = run.victim.defences.links[0]
    steps, senders, sums = zip(*link.seen, strict=True)
    assert (link.rounds, len(link.start), steps) == (4, 5, (0, 1, 2, 3))
    assert list(senders) == [experiment.setting.stream.cohort(step).tolist() for step in steps]
    assert sums[0] == start != sums[1]


def test_state_rolls_back_with_the_victim(data):
    config = tiny(defence__name="m:Counting+validate", federation__client_momentum=0.5)
    experiment = experiment_of(config, data)
    victim, setting = experiment.victim(0.9), experiment.setting
    assert play(setting, victim, setting.round(0)) == 0
    momenta, huge = dict(victim.momenta), 1e3 * flat(weights(victim.learner.model)).detach().sin()
    assert play(setting, victim, setting.round(1), lambda view: huge) == 1
    assert victim.defences.links[0].rounds == 1
    torch.testing.assert_close(victim.momenta, momenta, rtol=0, atol=0)
    with pytest.raises(accum.InputError, match="must return None or a tensor"):
        play(setting, victim, setting.round(1), lambda view: Mean(huge))
