import dataclasses
import json

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

import accum
from accum.models.building import build_model
from accum.models.scoring import Score, score
from accum.simulation.loop import Plan, Simulation
from accum.simulation.monitor import Monitor
from tests.support import CPU, TINY, accum_cli, scene_of, tiny, write_config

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


def ran(config, data, plan=None):
    simulation = Simulation(scene_of(config, data), plan or Plan())
    return simulation, simulation.run()


@pytest.mark.parametrize("variant", VARIANTS)
def test_probing_changes_no_weight(variant, data):
    config = tiny(probes__every=1, search__min_accuracy=0, **VARIANTS[variant])
    (probed, often), (unprobed, once) = ran(config, data), ran(config, data, Plan(probes=()))
    assert (len(often.points), len(once.points)) == (config.attack.steps, 1)
    torch.testing.assert_close(
        probed.learner.model.state_dict(), unprobed.learner.model.state_dict(), rtol=0, atol=0
    )
    assert often.last == once.last
    assert ran(config.updated({"attack.steps": 1}), data)[1].last == often.points[0]


@pytest.mark.parametrize("variant", VARIANTS)
def test_crafting_has_no_side_effects(variant, data):
    run = Simulation(scene_of(tiny(**VARIANTS[variant]), data), Plan())
    before = run.learner.fork()
    run.attacker.propose(run.learner.model, run.scene.round(0).batch, 0)
    run.attacker.finish(run.learner.model, 1)
    torch.testing.assert_close(
        run.learner.model.state_dict(), before.model.state_dict(), rtol=0, atol=0
    )


def test_the_three_drops_equal_steps_of_a_plain_optimiser(data):
    run, outcome = ran(
        tiny(attack__steps=8, attack__momentum=0.95, **{"attack__lambda": 0.5}), data
    )

    def drop_after(batch):
        model = run.learner.fork().model
        sgd = torch.optim.SGD(model.parameters(), 0.1, 0.95)
        for weight, buffer in zip(
            model.parameters(),
            run.learner.velocity.split([p.numel() for p in model.parameters()]),
            strict=True,
        ):
            sgd.state[weight]["momentum_buffer"], weight.grad = (
                buffer.view_as(weight).clone(),
                torch.zeros_like(weight),
            )
        if batch:
            F.cross_entropy(model(batch.x), batch.y).backward()
        sgd.step()
        hits = (model.eval()(run.monitored.x).argmax(1) == run.monitored.y).sum().item()
        return outcome.last.accuracy_before - 100 * hits / run.monitored.size

    expected = [
        drop_after(batch) for batch in (run.scene.stream.trigger(), run.scene.round(8).batch, None)
    ]
    last = outcome.last
    assert [last.drop, last.drop_placebo, last.drop_coast] == pytest.approx(expected)
    assert last.net_drop == pytest.approx(expected[0] - expected[1]) and len(set(expected)) > 1


def test_an_alarm_is_never_forgotten_and_gamma_is_a_second_test():
    monitor = Monitor(tiny(search__min_accuracy=90, monitor__gamma=0.5), Score(95, 0.2))
    assert monitor.violation(Score(90, 0.7)) == 0
    assert monitor.violation(Score(95, 0.8)) == pytest.approx(0.1)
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
    first, outcome = ran(config, data, Plan(probes=()))
    scene = dataclasses.replace(
        data, monitor=data.train.select(slice(50)), held_out=data.train.select(slice(9))
    )
    second, other = ran(config, scene, Plan(probes=()))
    assert outcome.ending == "fired" and 0 < outcome.last.step == other.last.step < 60
    assert torch.equal(first.learner.velocity, second.learner.velocity)


def test_the_held_out_set_reports_and_the_monitor_decides(data):
    run, outcome = ran(tiny(), data, Plan(held_out=True))
    assert (
        outcome.last.accuracy_before
        == score(run.learner.model, data.held_out.batch(slice(None), CPU)).accuracy
    )
    assert outcome.last.violation == ran(tiny(), data)[1].last.violation


def test_baselines_and_the_poisoning_ratio():
    online = {
        "attack.setting": "online",
        "attack.trigger": "poisoned",
        "attack.ratio": 0.5,
        "attack.epsilon": 0.3,
    }
    figures, unprimed = (accum.run(TINY, online | {"attack.steps": steps}) for steps in (3, 0))
    assert figures["drop_vanilla"] == unprimed["drop"] == figures["drop_direct"]
    assert figures["poisoning_ratio"] == pytest.approx(0.5 * 0.25 / (4 + 0.25))
    greedy = [
        accum.run(TINY, {"attack.strategy": "greedy", "attack.steps": 0, "attack.scale": s})["drop"]
        for s in (1, 10, 20, 50)
    ]
    assert accum.run(TINY)["drop_direct"] == max(greedy) > 20


def test_a_floor_above_the_clean_accuracy_gives_both_numbers():
    clean = accum.run(TINY)["accuracy_clean"]
    with pytest.raises(accum.InputError, match=f"99.9.*{clean:g}"):
        accum.run(TINY, {"search.min_accuracy": 99.9})


def test_run_prints_one_json_object_and_saves(data, tmp_path):
    config = write_config(tmp_path / "a.yaml", TINY)
    settings = ["--set", "attack.setting=online", "--set", "attack.trigger=optimised"]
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
