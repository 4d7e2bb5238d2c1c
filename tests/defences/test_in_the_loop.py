import pytest
import torch
import torch.nn.functional as F

import accum
from accum.attacks.base import Proposal
from accum.config.defence import FEDERATED_ONLY, ONLINE_ONLY
from accum.defences.discrepancy import discrepancy
from accum.models.gradients import flat, gradient, weights
from accum.models.scoring import score
from accum.simulation.baselines import price
from accum.simulation.scene import open_stream, streamed_and_trusted
from accum.simulation.victim import client_updates
from tests.support import CPU, TINY, scene_of, tiny

EITHER = ("clip", "validate")
CASES = [("online", name) for name in (*ONLINE_ONLY, *EITHER)] + [
    ("federated", name) for name in (*FEDERATED_ONLY, *EITHER)
]


class Frozen(accum.Defence):
    def clip(self, update):
        return update * self.config.options["share"]


class Forgetful(accum.Defence):
    def aggregate(self, updates):
        return updates[0]


@pytest.mark.parametrize(("setting", "name"), CASES)
def test_each_runs_with_only_its_name_and_reports_a_price(setting, name):
    figures = accum.run(TINY, {"attack.setting": setting, "defence.name": name, "attack.steps": 2})
    assert figures["feasible"] and figures["price"]["rounds"] == 5
    if name in FEDERATED_ONLY:
        assert figures["price"]["false_alarms"] == (0.2 if name == "multi-krum" else 0)
    assert (figures["detection"] is not None) == (name in ONLINE_ONLY)


@pytest.mark.parametrize("name", ["kd", "lid", "gda", "gmm"])
def test_a_detector_filters_clean_images_at_its_stated_rate(name, data):
    config = tiny(
        attack__setting="online",
        defence__name=name,
        defence__false_alarm_rate=0.1,
        defence__price_rounds=12,
    )
    scene = scene_of(config, data)
    assert price(scene, data.monitor.batch(slice(None), CPU)).false_alarms == pytest.approx(
        0.1, abs=0.04
    )
    batch, model = scene.round(0).batch, scene.learner(0).model
    kept, flagged = scene.victim.defence.screen(model, batch, 0)
    assert kept.size == round(100 * (1 - flagged)) < 100
    scoring = scene_of(config.updated({"defence.action": "score"}), data).victim.defence
    assert scoring.screen(model, batch, 0).batch.size == 100


@pytest.mark.parametrize("name", ["kd", "lid", "gda", "gmm"])
def test_a_detector_scores_noisy_images_lower_and_flags_them(name, data):
    scene = scene_of(tiny(attack__setting="online", defence__name=name), data)
    clean, model, defence = scene.round(0).batch, scene.learner(0).model, scene.victim.defence
    noise = torch.rand(clean.x.shape, generator=torch.Generator().manual_seed(0))
    noisy = accum.Batch(0.4 * clean.x + 0.6 * noise, clean.y)
    assert defence.anomaly(model, noisy).median() < defence.anomaly(model, clean).median()
    assert defence.screen(model, noisy, 0).flagged > 3 * defence.config.false_alarm_rate


def test_a_batch_is_skipped_while_its_discrepancy_is_above_the_growing_threshold(data):
    config = tiny(attack__setting="online", defence__name="discrepancy")
    scene = scene_of(config.updated({"defence.threshold_growth": 0.02}), data)
    batch, model, defence = scene.round(0).batch, scene.learner(0).model, scene.victim.defence
    found = float(discrepancy(defence.earlier, model, batch.x))
    defence.threshold = found - 0.03
    assert [defence.screen(model, batch, step).batch is None for step in (1, 2)] == [True, False]
    assert defence.anomaly(model, batch).item() == -found


@pytest.mark.parametrize("name", ["discrepancy", "validate"])
@pytest.mark.parametrize(("rate", "batches"), [(0.3, 10), (0.04, 24)])
def test_a_batch_threshold_keeps_its_rate_on_enough_clean_rounds(name, rate, batches, data):
    config = tiny(attack__setting="online", defence__name=name, defence__false_alarm_rate=rate)
    scene = scene_of(config, data)
    streamed, _ = streamed_and_trusted(config, data)
    calibration, defence = open_stream(config, streamed, "calibration", CPU), scene.victim.defence
    learner, alarms = scene.learner(config.burn_in.momentum), 0
    for step in range(batches):
        batch, before = calibration.batch(step), learner.fork().model
        learner.step(flat(gradient(learner.model, batch)))
        alarms += defence.screen(before, batch, step).flagged
        alarms += not defence.accepts(before, learner.model)
    # The threshold is the k-th most extreme round, which itself passes.
    assert alarms == int(rate * (batches + 1)) - 1


def test_a_rate_too_small_to_calibrate_is_refused():
    with pytest.raises(accum.InputError, match="takes 999999 clean batches"):
        accum.run(TINY, {"defence.name": "validate", "defence.false_alarm_rate": 1e-6})


def test_the_price_is_what_the_defended_victim_fails_to_learn(data):
    config = tiny(
        burn_in__epochs=1, model__norm="group", defence__name="clip", defence__bound=1e-12
    )
    scene, images = scene_of(config, data), data.monitor.batch(slice(None), CPU)
    learner, gains = scene.learner(config.burn_in.momentum), []
    frozen = score(learner.model, images).accuracy
    for step in range(5):
        learner.step(flat(gradient(learner.model.train(), scene.round(step).batch)))
        gains.append(score(learner.model, images).accuracy - frozen)
    found = price(scene, images)
    assert found.false_alarms == 1
    assert found.accuracy_lost == pytest.approx(sum(gains) / 5) and found.accuracy_lost != 0


def test_sample_correction_is_signed_descent_that_stops_at_the_threshold(data):
    config = tiny(
        attack__setting="online",
        defence__name="dsc",
        defence__threshold=0,
        defence__correction_steps=1,
    )
    scene = scene_of(config, data)
    batch, model, defence = scene.round(0).batch, scene.learner(0).model, scene.victim.defence
    x = batch.x.clone().requires_grad_()
    F.cross_entropy(model.eval()(x), batch.y).backward()
    torch.testing.assert_close(
        defence.screen(model, batch, 0).batch.x, (batch.x - 0.02 * x.grad.sign()).clamp(0, 1)
    )
    defence.threshold = float(discrepancy(defence.earlier, model, batch.x)) + 1e-3
    assert torch.equal(defence.screen(model, batch, 0).batch.x, batch.x)


@pytest.mark.parametrize("momentum", [None, "restore"])
def test_validate_rolls_back_weights_and_buffers(momentum, data):
    scene = scene_of(tiny(defence__name="validate", defence__rollback_momentum=momentum), data)
    learner, clean = scene.learner(0.9), scene.round(0)
    learner.step(1e-3 * flat(gradient(learner.model, clean.batch)))
    before = learner.fork()
    harmful = -50 * flat(gradient(before.fork().model, data.validation.batch(slice(None), CPU)))
    assert scene.victim.receive(learner, clean, Proposal(clean.batch, harmful)) == 1
    torch.testing.assert_close(
        learner.model.state_dict(), before.model.state_dict(), rtol=0, atol=0
    )
    torch.testing.assert_close(learner.velocity, before.velocity if momentum else None)
    assert scene.victim.receive(learner, clean, Proposal(clean.batch, -harmful / 1e4)) == 0


@pytest.mark.parametrize("offset", [True, False])
@pytest.mark.parametrize("honest", [True, False])
def test_skipping_the_clients_rows_changes_nothing(offset, honest, data):
    moved = []
    for per_client in (False, True):
        config = tiny(
            attack__offset=offset,
            attack__mask=2,
            defence__name="clip",
            defence__bound=1e9,
            defence__per_client=per_client,
        )
        scene = scene_of(config, data)
        learner, clean = scene.learner(0), scene.round(0)
        target = None if honest else flat(weights(learner.model)).detach().sin()
        scene.victim.receive(learner, clean, Proposal(clean.batch, target))
        moved.append(learner.model.state_dict())
    torch.testing.assert_close(*moved)


def test_a_clients_row_is_the_gradient_of_its_own_examples(data):
    scene = scene_of(tiny(model__norm="group"), data)
    model, batch = scene.learner(0).model, scene.round(0).batch
    torch.testing.assert_close(
        client_updates(model, batch, 10)[3], flat(gradient(model, batch.part(slice(30, 40))))
    )


def test_a_users_defence_is_used(monkeypatch):
    monkeypatch.setattr("accum.defences.registry.resolve", lambda spec, key: globals()[spec[2:]])
    figures = accum.run(
        TINY,
        {
            "defence.factory": "m:Frozen",
            "defence.options.share": 0,
            "model.norm": "group",
            "search.min_accuracy": 0,
        },
    )
    assert (figures["drop"], figures["drop_direct"], figures["accuracy_before"]) == (
        0,
        0,
        figures["accuracy_clean"],
    )
    with pytest.raises(accum.InputError, match="per_client = True"):
        accum.run(TINY, {"defence.factory": "m:Forgetful"})
