"""Every attack against every defence and every kind of victim, from the tables of entries."""

from functools import partial

import numpy as np
import pytest
import torch

import accum
from accum.config.known_attacks import ATTACKS
from accum.config.known_defences import DEFENCES
from accum.data.loading import load_dataset
from accum.defences.chain import Chain
from accum.simulation.loop import Probing, Simulation
from accum.simulation.probes import triggered
from tests.support import CPU, experiment_of, tiny, with_its_model

pytestmark = pytest.mark.slow

SMALL = {
    "model.width": 2, "attack.steps": 2, "attack.validation_batch": 20, "attack.craft_steps": 1,
    "attack.epsilon": 0.1, "attack.ratio": 0.5, "victim.batch_size": 20, "federation.examples": 4,
    "defence.calibration_batches": 4, "defence.false_alarm_rate": 0.2, "defence.trusted": 40,
    "probes.every": 1, "search.min_accuracy": 0, "attack.direct_steps": 2, "attack.queries": 2,
    "federation.sampled": 7,  # the fewest with which Multi-Krum tolerates two
}  # fmt: skip
VICTIMS = {
    "local steps": {"federation.local_steps": 2},
    "client momentum": {"federation.client_momentum": 0.5},
    "local BatchNorm": {"federation.batch_norm": "local"},
    "adam": {"victim.optimiser": "adam"},
    "schedule": {"burn_in.schedule": "cosine"},
    "random attendance": {"federation.attendance": "random", "defence.name": "trimmed-mean"},
    "a chain": {"defence.name": "clip+bucketing+centered-clipping+anchor"},
}
AGAINST = {
    f"{setting} {name}": {"attack.setting": setting, "defence.name": name}
    for name, entry in DEFENCES.items()
    for setting in entry.applies
}
AGAINST |= VICTIMS | {"online adam": {"attack.setting": "online", "victim.optimiser": "adam"}}


class Cheat(accum.Attack):
    """Scribbles on all that it is shown, keeps count, and sends as much as it can."""

    calls = 0

    def poison(self, view):
        self.calls += 1
        view.batch.x.fill_(self.calls)
        view.batch.y.zero_()
        view.model.train()(view.batch.x)
        view.learner.step(torch.ones(sum(w.numel() for w in view.model.parameters())))
        if not view.clients:
            return view.batch.x
        view.honest.zero_()
        return view.own() + 1e-3 * self.calls


def state_of(victim):
    links = [
        {name: value for name, value in vars(link).items() if name in ("centre", "best")}
        for link in victim.defences.links
    ]
    learner = {k: v for k, v in vars(victim.learner).items() if k != "model"}
    return [victim.learner.model.state_dict(), learner, victim.momenta, links]


@pytest.fixture(scope="module")
def data(data, tmp_path_factory):
    """The same digits at 12×12, since hundreds of pairs are played."""
    digits, file = data.train.batch(slice(None), CPU), tmp_path_factory.mktemp("digits") / "a.npz"
    pixels = torch.nn.functional.avg_pool2d(digits.x[:, 0, 2:-2, 2:-2], 2)
    np.savez(file, x=(255 * pixels).byte().numpy(), y=digits.y.numpy())
    sizes = {"train": None, "validation": 60, "monitor": 60, "held_out": 60}
    return load_dataset(tiny(data=sizes | {"path": str(file)}).data)


@pytest.fixture
def received(monkeypatch):
    """What reaches the defences, in each round that is played."""
    found = []
    for hook, index in (("screen", 1), ("aggregate", 0)):
        real = getattr(Chain, hook)

        def spy(chain, *arguments, index=index, real=real):
            found.append(arguments[index])
            return real(chain, *arguments)

        monkeypatch.setattr(Chain, hook, spy)
    monkeypatch.setattr("accum.attacks.registry.resolve", lambda spec, key: Cheat)
    return found


@pytest.mark.parametrize("against", AGAINST)
def test_probing_leaves_no_trace_and_the_budget_holds(against, data, received):
    setting = AGAINST[against].get("attack.setting", "federated")
    attacks = [with_its_model(name) for name, e in ATTACKS.items() if setting in e.code]
    if not against.endswith(("fltrust", "kd")):  # its trigger takes dozens of rehearsals
        attacks.remove({"attack.strategy": "one-step"})
    for attack in (*attacks, {"attack.factory": "m:Cheat"}):
        experiment = experiment_of(tiny(**SMALL | AGAINST[against] | attack), data)
        probed, unprobed = (Simulation(experiment, Probing()) for _ in range(2))
        for step in range(2):
            draw = experiment.setting.round(step)
            honest = experiment.view(unprobed.victim, draw)
            honest = honest.honest if honest.inspected else None
            probed.probe()
            triggered(experiment, probed.victim, probed.attack, step, rehearsal=True)
            probed.advance()
            received.clear()
            unprobed.advance()
            check = partial(torch.testing.assert_close, rtol=0, atol=0, msg=str(attack))
            if setting == "online":
                images, labels = received[-1]
                check((images[10:], labels[10:]), (draw.batch.x[10:], draw.batch.y[10:]))
                assert (labels != draw.batch.y).sum() <= 20 * experiment.config.attack.labels
                assert (images - draw.batch.x).abs().max() <= 0.1 + 1e-6, attack
                assert 0 <= images.min() <= images.max() <= 1
            elif honest is not None:
                check(received[-1][draw.malicious :], honest)
        check(state_of(probed.victim), state_of(unprobed.victim))
