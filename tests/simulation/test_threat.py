"""What an attacker with `own` knowledge can see, and what it can still do."""

import dataclasses

import numpy as np
import pytest
import torch

import accum
from accum.attacks.view import Mean
from accum.config.known_attacks import ATTACKS
from accum.evaluation.summary import summarise
from accum.models.burn_in import burn_in_here
from accum.models.gradients.basic import flat, weights
from accum.simulation import experiment as experiments
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from accum.simulation.round import play, stepped
from tests.support import CPU, TINY, Invented, outcome, point, tiny, with_its_model

OWN = {"attack__knowledge": "own", "defence__calibration_batches": 19, "defence__trusted": 40}
CHAINS = {"federated": ["clip+validate", "fltrust"], "online": ["gda+validate"]}
FEW = {"attack.craft_steps": 2, "attack.direct_steps": 2, "attack.queries": 5}


@pytest.fixture(scope="module")
def start(data):
    return burn_in_here(tiny(), data, CPU)


def with_others_changed(draw, own):
    x, y = draw.batch.x.clone(), draw.batch.y.clone()
    x[own:], y[own:] = 1 - x[own:], (y[own:] + 3) % 10
    return draw._replace(batch=accum.Batch(x, y))


def worlds(config, data, start, monkeypatch):
    """The real experiment, and one whose defence trusts and calibrates on other examples."""
    yield Experiment(config, data, start, CPU)

    def other(examples):
        return dataclasses.replace(examples, inputs=np.flip(examples.inputs, 2).copy())

    def pools_of(*given, real=experiments.pools_of):
        pools = real(*given)
        trusted = [*map(other, pools.trusted)]
        return pools._replace(calibration=other(pools.calibration), trusted=trusted)

    with monkeypatch.context() as patch:
        patch.setattr(experiments, "pools_of", pools_of)
        yield Experiment(config, data, start, CPU)


def everything_sent(experiment, strategy, change):
    """In a round and as the trigger, as the server gets it; and the model that it rehearses."""
    config = experiment.config.updated({"attack.strategy": strategy, "attack.labels": 0.2} | FEW)
    knowledge = dataclasses.replace(experiment.knowledge, config=config.attack.resolved())
    experiment.config, experiment.knowledge, found = config, knowledge, []
    setting, victim = experiment.setting, experiment.victim(0.9)
    attack, contributions = experiment.attack(victim), setting.contributions

    def noting(victim, draw):
        (real := contributions(victim, draw)).admit = lambda sent: found.append(sent)
        return real

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(setting, "contributions", noting)
        for draw, hook in ((setting.round(0), "poison"), (experiment.trigger_round(1), "trigger")):
            send = experiment.evading(getattr(attack, hook))
            model = stepped(setting, victim, change(draw), send, rehearsal=True)
            found.append(flat(weights(model)))
    return found


def same(first, second):
    pairs = zip(first, second, strict=True)
    return all(
        a is b or (a.equal(b) if torch.is_tensor(a) else a and b and same(a, b)) for a, b in pairs
    )


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "chain"), [(s, c) for s in CHAINS for c in CHAINS[s]])
def test_what_it_sends_does_not_depend_on_anybody_elses_examples(
    setting, chain, data, start, monkeypatch
):
    settings = {"attack__setting": setting, "defence__name": chain, "attack__adapt": True} | OWN
    config = tiny(**settings | ({"attack__ratio": 0.5} if setting == "online" else {}))
    own = round(config.round_size * (0.5 if setting == "online" else 0.2))
    usual = [*worlds(config, data, start, monkeypatch)]
    for strategy in (name for name, entry in ATTACKS.items() if setting in entry.code):
        real, other = usual
        if (its := config.updated(with_its_model(strategy))).model != config.model:
            real, other = worlds(its, data, burn_in_here(its, data, CPU), monkeypatch)
        sent = everything_sent(real, strategy, lambda draw: draw)
        again = everything_sent(other, strategy, lambda draw: with_others_changed(draw, own))
        assert same(sent, again) and not any(isinstance(s, Mean) for s in sent), strategy

    # The same comparison does tell an insider's apart.
    real, other = worlds(config.updated({"attack.knowledge": "full"}), data, start, monkeypatch)
    sent = everything_sent(real, "greedy", lambda draw: draw)
    assert not same(sent, everything_sent(other, "greedy", lambda d: with_others_changed(d, own)))


@pytest.mark.parametrize(
    ("defence", "drowned"),
    [({"norm": "l2"}, True), ({"norm": "linf"}, True), ({"name": "none"}, False)],
)
def test_it_drowns_the_honest_updates_where_the_server_clips(defence, drowned, data, start):
    config = tiny(attack__knowledge="own", federation__malicious=1)
    experiment = Experiment(
        config.updated({"defence": {"name": "clip"} | defence}), data, start, CPU
    )
    victim = experiment.victim(0.9)
    model = victim.learner.model
    target = 1e-4 * torch.randn(len(flat(weights(model))), generator=torch.manual_seed(0))
    wanted = (flat(weights(model)) - config.victim.lr * target).detach()
    play(experiment.setting, victim, experiment.setting.round(0), lambda view: Mean(target))
    error = flat(weights(model)).detach() - wanted
    error[-10:] -= error[-10:].mean()  # the same shift of every logit changes nothing
    assert (error.norm() < 1e-4) == drowned


@pytest.mark.slow
def test_one_participant_breaks_clipping_in_secret():
    attack = {"strategy": "flatten", "knowledge": "own", "steps": 150}
    settings = {"attack": attack, "defence.name": "clip", "federation.malicious": 1}
    found = accum.run(TINY, settings | {"search.baselines": False})
    assert found["feasible"] and found["drop"] > 50


class RefusesOnce(accum.Defence):
    """The stand-in lets a trigger pass that the real one refuses."""

    secret = True

    @classmethod
    def reserves(cls, config, training_images):
        return 7

    def __init__(self, context):
        super().__init__(context)
        self.is_real = len(context.trusted) == 7

    def accepts(self, before, after):
        return not (self.is_real and self.round.step == 1)


class Boost(accum.Attack):
    def trigger(self, view):
        return -1000 * view.own()


@pytest.mark.parametrize("knowledge", ["own", "full"])
def test_a_trigger_that_fails_is_a_real_round_and_is_tried_again(knowledge, data, start):
    config = tiny(
        attack__knowledge=knowledge, attack__factory=f"{__name__}:Boost", attack__steps=9,
        attack__settle_for=12.5, defence__factory=f"{__name__}:RefusesOnce",
    )  # fmt: skip
    found = Simulation(Experiment(config, data, start, CPU), Probing(())).run()
    assert (found.ending, found.last.step, found.refused) == ("fired", 2, 0.5)
    assert found.last.drop > 30


def test_its_copy_of_a_defence_with_a_memory_follows_the_rounds(data, start):
    experiment = Experiment(tiny(defence__name="centered-clipping", **OWN), data, start, CPU)
    victim, setting = experiment.victim(0.9), experiment.setting
    for step in range(5):
        play(setting, victim, setting.round(step), lambda view: torch.ones_like(view.honest[0]))
    real, guessed = (chain.links[0].centre for chain in (victim.defences, victim.threat.defences))
    assert not real.equal(guessed) and guessed.mean() == pytest.approx(real.mean(), rel=0.5)
    assert experiment.threat.defences.links[0].centre == 0


@pytest.mark.parametrize("gamma", [None, 0.3])
def test_flatten_keeps_under_a_monitor_of_the_loss(gamma, data, start):
    config = tiny(attack__strategy="flatten", attack__steps=25, attack__fire_at=100)
    config = config.updated({"monitor.gamma": gamma, "monitor.every": 1})
    first, *_, last = Simulation(Experiment(config, data, start, CPU), Probing(())).run().readings
    assert last.step == 25 and (last.loss - first.loss > 0.3) == (gamma is None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "victim",
    [
        {"victim.optimiser": "adam", "model.norm": "group", "defence.name": "clip"},
        {"federation.local_steps": 2, "federation.client_momentum": 0.5, "defence.name": "median"},
        {"federation.partition": "dirichlet", "federation.attendance": "random"},
        {"federation.partition": "example", "defence.name": "bucketing+median"},
        {"federation.malicious": 10, "data.validation": 20, "defence.name": "validate"},
        {"federation.malicious": 0},
        {"attack.setting": "online", "attack.ratio": 0.3, "defence.name": "discrepancy"},
    ],
    ids=lambda victim: next(iter(victim)),
)
def test_a_participant_runs_on_any_victim_and_its_saved_trigger_is_real(victim, tmp_path):
    settings = {"attack.knowledge": "own", "attack.steps": 2, "search.min_accuracy": 0}
    settings |= {"attack.direct": "paper", "burn_in.epochs": 1, "model.width": 4}
    found = accum.run(TINY, settings | victim | {"defence.false_alarm_rate": 0.1}, save=tmp_path)
    assert (found["step"] >= 2, found["feasible"]) == (True, True)
    trigger = np.load(tmp_path / "trigger.npz")
    untouched = 30 if "attack.ratio" in victim else 0
    assert np.array_equal(trigger["x"][untouched:], trigger["x_clean"][untouched:])


def test_sleeper_leaves_the_honest_updates_alone_without_the_offset(data, start):
    def sent(offset):
        config = tiny(attack__strategy="sleeper", attack__offset=offset)
        experiment = Experiment(config, data, start, CPU)
        attack = experiment.attack(victim := experiment.victim(0.9))
        return attack.poison(experiment.view(victim, experiment.setting.round(0)))

    assert isinstance(sent(True), Mean) and 0 < (sent(False) != 0).float().mean() < 0.1


def test_a_sweeps_verdict_says_that_its_attacker_was_a_participant():
    sweep = Invented(attack__knowledge="own").trial(outcome(point()))
    assert "an insider may do more" in summarise(sweep.manifest, sweep.board).verdict
