"""Pump: what it learns of FLTrust's rule, and whole runs on a table."""

import pytest
import torch

import accum
from accum.attacks.repairing.pump import TrustPushes, judges_directions, servers_update
from accum.models.gradients.basic import honest_gradient
from tests.attacks.support import on_half_of_the_seeds
from tests.attacks.test_seesaw import table  # noqa: F401
from tests.support import experiment_of, tiny


def first_round(data, **overrides):
    experiment = experiment_of(tiny(**overrides), data)
    torch.manual_seed(0)
    return experiment, experiment.view(experiment.victim(0.9), experiment.setting.round(0))


def test_it_works_out_the_servers_update(data):
    experiment, view = first_round(data, defence__name="fltrust")
    true = honest_gradient(view.model, experiment.defences.links[0].trusted)
    assert (servers_update(view) - true).norm() < 0.01 * true.norm()


def test_a_push_foretells_the_step(data):
    _, view = first_round(data, defence__name="fltrust")
    pushes = TrustPushes(view)
    push = pushes.push(slope := torch.randn_like(pushes.weights))
    step = view.learner.descent(view.aggregate(push.sent))
    assert (push.descent - step).norm() < 0.01 * step.norm()
    assert (step - pushes.idle.descent) @ slope > 0


@pytest.mark.parametrize("defence", ["fltrust", "none", "median", "multi-krum"])
def test_it_tells_fltrust_from_other_rules(defence, data):
    assert judges_directions(first_round(data, defence__name=defence)[1]) == (defence == "fltrust")


def test_it_gives_up_at_once_against_another_rule(table):  # noqa: F811
    assert accum.run({}, table | {"attack.strategy": "pump", "defence.name": "median"})["step"] == 1


@pytest.mark.slow
def test_it_wrecks_a_model_behind_fltrust_before_the_monitor_knows(table):  # noqa: F811
    attack = {"attack.strategy": "pump", "defence.name": "fltrust", "attack.steps": 600}
    attack |= {"model.norm": "batch", "attack.adapt": True}
    on_half_of_the_seeds(table | attack, 10, between_readings=True)
