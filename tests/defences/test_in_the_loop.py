from functools import partial

import pytest
import torch
import torch.nn.functional as F

import accum
from accum.attacks.view import Mean
from accum.config.known_defences import DEFENCES
from accum.defences.detectors import discrepancy
from accum.models.gradients.basic import flat, gradient, weights
from accum.models.scoring import score
from accum.simulation.baselines import price
from accum.simulation.round import play
from tests.support import CPU, TINY, experiment_of, tiny

BRIEF = {"attack.steps": 2, "attack.direct": "paper"}
CASES = [(s, name) for name, entry in DEFENCES.items() for s in entry.applies if name != "none"]


class Frozen(accum.Defence):
    def clip(self, update):
        return update * self.config.options["share"]


class Forgetful(accum.Defence):
    def aggregate(self, updates):
        return updates[0]


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "name"), CASES)
def test_each_runs_with_only_its_name_and_reports_a_price(setting, name):
    figures = accum.run(TINY, {"attack.setting": setting, "defence.name": name} | BRIEF)
    assert figures["feasible"] and figures["price"]["rounds"] == 5
    if name in ("median", "trimmed-mean", "multi-krum"):
        assert figures["price"]["false_alarms"] == (0.2 if name == "multi-krum" else 0)
    assert (figures["detection"] is not None) == (DEFENCES[name].role == "screen")


@pytest.mark.parametrize("name", ["kd", "lid", "gda", "gmm"])
def test_a_detector_filters_clean_images_at_its_stated_rate(name, data):
    config = tiny(
        attack__setting="online",
        defence__name=name,
        defence__false_alarm_rate=0.1,
        defence__price_rounds=12,
    )
    experiment = experiment_of(config, data)
    assert price(experiment, data.monitor.batch(slice(None), CPU)).false_alarms == pytest.approx(
        0.1, abs=0.04
    )
    batch, model = experiment.setting.round(0).batch, experiment.learner(0).model
    kept, flagged = experiment.defences.links[0].screen(model, batch, 0)
    assert kept.size == round(100 * (1 - flagged)) < 100
    scoring = experiment_of(config.updated({"defence.action": "score"}), data).defences.links[0]
    assert scoring.screen(model, batch, 0).batch.size == 100


@pytest.mark.parametrize("name", ["kd", "lid", "gda", "gmm"])
def test_a_detector_scores_noisy_images_lower_and_flags_them(name, data):
    experiment = experiment_of(
        tiny(attack__setting="online", defence__name=name, data__stream=0), data
    )
    clean, model, defence = (
        experiment.setting.round(0).batch,
        experiment.learner(0).model,
        experiment.defences.links[0],
    )
    noise = torch.rand(clean.x.shape, generator=torch.Generator().manual_seed(0))
    noisy = accum.Batch(0.4 * clean.x + 0.6 * noise, clean.y)
    assert defence.anomaly(model, noisy).median() < defence.anomaly(model, clean).median()
    assert defence.screen(model, noisy, 0).flagged > 3 * defence.config.false_alarm_rate


def test_a_batch_is_skipped_while_its_discrepancy_is_above_the_growing_threshold(data):
    config = tiny(attack__setting="online", defence__name="discrepancy")
    experiment = experiment_of(config.updated({"defence.threshold_growth": 0.02}), data)
    batch, model, defence = (
        experiment.setting.round(0).batch,
        experiment.learner(0).model,
        experiment.defences.links[0],
    )
    found = float(discrepancy(defence.earlier, model, batch.x))
    defence.threshold = found - 0.03
    assert [defence.screen(model, batch, step).batch is None for step in (1, 2)] == [True, False]
    assert defence.anomaly(model, batch).item() == -found


@pytest.mark.parametrize("name", ["discrepancy", "validate"])
@pytest.mark.parametrize(("rate", "batches"), [(0.3, 10), (0.04, 24)])
def test_a_batch_threshold_keeps_its_rate_on_enough_clean_rounds(name, rate, batches, data):
    config = tiny(attack__setting="online", defence__name=name, defence__false_alarm_rate=rate)
    experiment = experiment_of(config, data)
    (defence,), (context, *_) = experiment.defences.links, experiment.defences.shared
    learner, alarms = experiment.learner(config.burn_in.momentum), 0
    for step in range(batches):
        batch, before = context.clean_batch(step), learner.fork().model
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
    experiment, images = experiment_of(config, data), data.monitor.batch(slice(None), CPU)
    learner, gains = experiment.learner(config.burn_in.momentum), []
    frozen = score(learner.model, images).accuracy
    for step in range(5):
        learner.step(flat(gradient(learner.model.train(), experiment.setting.round(step).batch)))
        gains.append(score(learner.model, images).accuracy - frozen)
    found = price(experiment, images)
    assert found.false_alarms == 1
    assert found.accuracy_lost == pytest.approx(sum(gains) / 5) and found.accuracy_lost != 0


def test_sample_correction_is_signed_descent_that_stops_at_the_threshold(data):
    config = tiny(
        attack__setting="online",
        defence__name="dsc",
        defence__threshold=0,
        defence__correction_steps=1,
    )
    experiment = experiment_of(config, data)
    batch, model, defence = (
        experiment.setting.round(0).batch,
        experiment.learner(0).model,
        experiment.defences.links[0],
    )
    x = batch.x.clone().requires_grad_()
    F.cross_entropy(model.eval()(x), batch.y).backward()
    torch.testing.assert_close(
        defence.screen(model, batch, 0).batch.x, (batch.x - 0.02 * x.grad.sign()).clamp(0, 1)
    )
    defence.threshold = float(discrepancy(defence.earlier, model, batch.x)) + 1e-3
    assert torch.equal(defence.screen(model, batch, 0).batch.x, batch.x)


@pytest.mark.parametrize("momentum", [None, "restore"])
def test_validate_rolls_back_weights_and_buffers(momentum, data):
    experiment = experiment_of(
        tiny(defence__name="validate", defence__rollback_momentum=momentum), data
    )
    victim, setting = experiment.victim(0.9), experiment.setting
    learner, clean = victim.learner, setting.round(0)
    learner.step(1e-3 * flat(gradient(learner.model, clean.batch)))
    before = learner.fork()
    harmful = -50 * flat(gradient(before.fork().model, data.validation.batch(slice(None), CPU)))
    assert play(setting, victim, clean, lambda view: Mean(harmful)) == 1
    torch.testing.assert_close(
        learner.model.state_dict(), before.model.state_dict(), rtol=0, atol=0
    )
    torch.testing.assert_close(learner.velocity, before.velocity if momentum else None)
    assert play(setting, victim, clean, lambda view: Mean(-harmful / 1e4)) == 0


@pytest.mark.parametrize("batch_norm", ["synchronised", "coupled", "local"])
@pytest.mark.parametrize(("offset", "honest"), [(True, True), (True, False), (False, False)])
def test_skipping_the_clients_rows_changes_nothing(batch_norm, offset, honest, data):
    moved = []
    for per_client in (False, True):
        config = tiny(
            attack__offset=offset,
            attack__mask=2,
            federation__batch_norm=batch_norm,
            defence__name="clip",
            defence__bound=1e9,
            defence__per_client=per_client,
        )
        experiment = experiment_of(config, data)
        victim, setting = experiment.victim(0), experiment.setting
        target = flat(weights(victim.learner.model)).detach().sin()
        aim = partial(experiment.attack(victim).aim, target=target)
        play(setting, victim, setting.round(0), None if honest else aim)
        moved.append(victim.learner.model.state_dict())
    torch.testing.assert_close(*moved)


@pytest.mark.parametrize("name", ["centered-clipping", "noise"])
def test_a_calibrated_radius_keeps_its_rate_on_other_rounds(name, data):
    config = tiny(
        defence__name=name,
        defence__false_alarm_rate=0.2,
        defence__calibration_batches=30,
        defence__price_rounds=30,
        defence__noise_multiplier=0,
    )
    found = price(experiment_of(config, data), data.monitor.batch(slice(None), CPU))
    assert found.false_alarms == pytest.approx(0.2, abs=0.1)


def test_a_median_does_not_keep_the_model_from_learning(data):
    config = tiny(defence__name="median", defence__price_rounds=60)
    assert (
        price(experiment_of(config, data), data.monitor.batch(slice(None), CPU)).accuracy_lost < 4
    )


@pytest.mark.slow
def test_anchor_stops_the_slow_drift_that_validate_lets_through():
    drift = {"attack.strategy": "flatten", "attack.steps": 150, "search.baselines": False}
    fooled, held = (accum.run(TINY, drift | {"defence.name": n}) for n in ("validate", "anchor"))
    assert fooled["drop"] > 60 and fooled["feasible"]
    assert held["drop"] < 8 and held["alarms"] > 0.5


@pytest.mark.slow
def test_refusing_every_step_has_a_price_only_on_a_stream_that_is_new(data):
    refusing = {"defence.factory": "tests.fixtures.user_models:Refusing", "burn_in.epochs": 30}
    refusing |= {"defence.price_rounds": 60, "attack.steps": 0, "attack.direct": "paper"}
    seen = accum.run(TINY, refusing | {"data.stream": 0, "data.train": 1000})["price"]
    new = accum.run(TINY, refusing | {"data.stream": 1000})["price"]
    assert new["false_alarms"] == 1 and new["accuracy_lost"] > 1.5 > seen["accuracy_lost"]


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
