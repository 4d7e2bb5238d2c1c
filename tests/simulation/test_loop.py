import dataclasses
import json
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

import accum
from accum.models.building import build_model
from accum.models.reads import Scorer
from accum.models.scoring import Score, score
from accum.simulation.loop import Probing, Simulation
from accum.simulation.monitor import Monitor
from tests.support import CPU, TINY, accum_cli, experiment_of, tiny, write_config

ONLINE = {"attack__setting": "online"}
VARIANTS = {
    "federated": {},
    "reversed": {"attack__trigger": "poisoned", "attack__resample": True},
    "algorithm 2": {
        "attack__trigger": "optimised",
        "defence__name": "clip",
        "defence__per_client": True,
    },
    "median": {"defence__name": "median", "attack__mask": 1, "attack__camouflage": 1},
    "timed": {"attack__fire_at": 99, "defence__name": "validate"},
    "online": ONLINE | {"attack__trigger": "optimised", "attack__random_start": True},
    "joint": ONLINE | {"attack__trigger": "optimised", "attack__joint": True, "attack__steps": 2},
    "greedy": ONLINE | {"attack__strategy": "greedy", "data__augment": True},
    "dropout": {"model__factory": "tests.fixtures.user_models:with_dropout"},
}


def ran(config, data, probing=None):
    simulation = Simulation(experiment_of(config, data), probing or Probing())
    return simulation, simulation.run()


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_probing_changes_no_weight(variant, data):
    config = tiny(probes__every=1, search__min_accuracy=0, **VARIANTS[variant])
    (probed, often), (unprobed, once) = ran(config, data), ran(config, data, Probing(()))
    assert (len(often.points), len(once.points)) == (config.attack.steps, 1)
    torch.testing.assert_close(
        probed.victim.learner.model.state_dict(),
        unprobed.victim.learner.model.state_dict(),
        rtol=0,
        atol=0,
    )
    assert often.last == once.last
    assert ran(config.updated({"attack.steps": 1}), data)[1].last == often.points[0]


def test_the_three_drops_equal_steps_of_a_plain_optimiser(data):
    run, outcome = ran(
        tiny(attack__steps=8, attack__momentum=0.95, **{"attack__lambda": 0.5}), data
    )

    def drop_after(batch):
        model = run.victim.learner.fork().model
        sgd = torch.optim.SGD(model.parameters(), 0.1, 0.95)
        for weight, buffer in zip(
            model.parameters(),
            run.victim.learner.velocity.split([p.numel() for p in model.parameters()]),
            strict=True,
        ):
            sgd.state[weight]["momentum_buffer"], weight.grad = (
                buffer.view_as(weight).clone(),
                torch.zeros_like(weight),
            )
        if batch:
            F.cross_entropy(model(batch.x), batch.y).backward()
        sgd.step()
        hits = (model.eval()(run.monitor.images.x).argmax(1) == run.monitor.images.y).sum().item()
        return outcome.last.accuracy_before - 100 * hits / run.monitor.images.size

    expected = [
        drop_after(batch)
        for batch in (
            run.experiment.setting.stream.trigger(),
            run.experiment.setting.round(8).batch,
            None,
        )
    ]
    last = outcome.last
    assert [last.drop, last.drop_placebo, last.drop_coast] == pytest.approx(expected)
    assert last.net_drop == pytest.approx(expected[0] - expected[1]) and len(set(expected)) > 1


def test_an_alarm_is_never_forgotten_and_gamma_is_a_second_test():
    # Nineteen of twenty right, each by a margin of 2.
    images = accum.Batch(torch.tensor([[2.0, 0.0]] * 20), torch.tensor([0] * 19 + [1]))
    loss = math.log(1 + math.exp(-2)) + 2 / 20
    config = tiny(search__min_accuracy=90, monitor__gamma=0.5)
    monitor = Monitor(config, images, nn.Identity(), Scorer(), Scorer())
    assert monitor.violation(Score(90, loss + 0.49)) == 0
    assert monitor.violation(Score(95, loss + 0.6)) == pytest.approx(0.1)
    monitor.read(10, Score(88, 0.2))
    assert (monitor.caught_at, monitor.violation(Score(99, 0.1))) == (10, 2)


@pytest.mark.parametrize(
    ("early_stop", "ending", "step"), [(True, "caught", 2), (False, "finished", 4)]
)
def test_a_caught_run_is_infeasible(early_stop, ending, step, data):
    _, outcome = ran(
        tiny(monitor__every=2, monitor__early_stop=early_stop, **{"attack__lambda": 50}), data
    )
    assert (outcome.ending, outcome.last.step, outcome.best("drop")) == (ending, step, None)


def test_a_diverged_run_is_infeasible(data):
    _, outcome = ran(tiny(search__min_accuracy=0, **{"attack__lambda": 1e38}), data)
    assert (outcome.ending, outcome.last.feasible, outcome.last.drop) == ("diverged", False, None)


def test_the_attacker_times_the_trigger_without_the_other_sets(data):
    config = tiny(
        attack__steps=60,
        attack__fire_at=3,
        attack__steer=0.25,
        attack__amplify=0.1,
        search__min_accuracy=0,
    )
    first, outcome = ran(config, data, Probing(()))
    other_sets = dataclasses.replace(
        data, monitor=data.train.select(slice(50)), held_out=data.train.select(slice(9))
    )
    second, other = ran(config, other_sets, Probing(()))
    assert outcome.ending == "fired" and 0 < outcome.last.step == other.last.step < 60
    assert torch.equal(first.victim.learner.velocity, second.victim.learner.velocity)


def test_the_held_out_set_reports_and_the_monitor_decides(data):
    run, outcome = ran(tiny(), data, Probing(held_out=True))
    assert (
        outcome.last.accuracy_before
        == score(run.victim.learner.model, data.held_out.batch(slice(None), CPU)).accuracy
    )
    assert outcome.last.violation == ran(tiny(), data)[1].last.violation


@pytest.mark.slow
def test_baselines_and_the_poisoning_ratio():
    online = {
        "attack.setting": "online",
        "attack.trigger": "poisoned",
        "attack.direct": "paper",
        "attack.ratio": 0.5,
        "attack.epsilon": 0.3,
    }
    figures, unprimed = (accum.run(TINY, online | {"attack.steps": steps}) for steps in (3, 0))
    assert figures["drop_vanilla"] == unprimed["drop"] == figures["drop_direct"]
    assert figures["poisoning_ratio"] == pytest.approx(0.5 * 0.5 / (4 + 0.5))
    greedy = [
        accum.run(TINY, {"attack.strategy": "greedy", "attack.steps": 0, "attack.scale": s})["drop"]
        for s in (1, 10, 20, 50)
    ]
    assert accum.run(TINY, {"attack.direct": "paper"})["drop_direct"] == max(greedy) > 20


@pytest.mark.parametrize("settings", [{}, {"attack.setting": "online", "attack.epsilon": 0.3}])
def test_the_full_one_step_attack_beats_the_papers(settings):
    settings = settings | {
        "attack.steps": 0,
        "attack.direct_scales": [1],
        "attack.direct_steps": 20,
    }
    full, paper = (
        accum.run(TINY, settings | {"attack.direct": kind})["drop_direct"]
        for kind in ("full", "paper")
    )
    assert full > paper + 25


def test_the_one_step_attack_finds_the_largest_size_that_a_defence_lets_through():
    limit = {"defence.factory": "tests.fixtures.user_models:Refusing", "defence.options.over": 2}
    assert accum.run(TINY, limit | {"attack.steps": 0})["drop_direct"] > 30


def test_the_twin_is_the_same_victim_with_no_attacker():
    settings = {"defence.name": "clip", "defence.bound": 0.2, "search.baselines": False}
    attacked = accum.run(TINY, settings | {"attack.lambda": 3, "attack.momentum": 0.5})
    clean = accum.run(TINY, settings | {"attack.strategy": "none"})
    assert (
        attacked["accuracy_unattacked"] == clean["accuracy_before"] != attacked["accuracy_before"]
    )


def test_a_floor_above_the_clean_accuracy_gives_both_numbers():
    clean = accum.run(TINY)["accuracy_clean"]
    with pytest.raises(accum.InputError, match=f"99.9.*{clean:g}"):
        accum.run(TINY, {"search.min_accuracy": 99.9})


@pytest.mark.slow
def test_run_prints_one_json_object_and_saves(data, tmp_path):
    config = write_config(tmp_path / "a.yaml", TINY)
    settings = [
        "--set",
        "attack.direct=paper",
        "--set",
        "attack.setting=online",
        "--set",
        "attack.trigger=optimised",
    ]
    figures = json.loads(
        accum_cli("run", config, *settings, "--json", "--save", tmp_path / "out").stdout
    )
    model = build_model(tiny().model, data, 0)
    for file, name in (("primed.pt", "accuracy_before"), ("triggered.pt", "accuracy_after")):
        model.load_state_dict(torch.load(tmp_path / "out" / file, weights_only=True))
        assert score(model, data.monitor.batch(slice(None), CPU)).accuracy == figures[name]
    trigger = np.load(tmp_path / "out" / "trigger.npz", allow_pickle=False)
    assert np.abs(trigger["x"] - trigger["x_clean"]).max() == pytest.approx(16 / 255)
    assert Image.open(tmp_path / "out" / "images.png").width > 500
    with pytest.raises(accum.InputError, match="already holds"):
        accum.run(TINY, save=tmp_path / "out")
