"""Wilt: a whole run against the median under Adam."""

import pytest

import accum
from tests.attacks.support import on_half_of_the_seeds
from tests.attacks.test_seesaw import table  # noqa: F401

WILT = {"attack.strategy": "wilt", "defence.name": "median", "victim.optimiser": "adam"}


@pytest.mark.slow
def test_it_wrecks_a_model_under_adam_before_the_monitor_knows(table):  # noqa: F811
    quick = {"model.norm": "batch", "victim.lr": 0.004, "attack.steps": 1500}
    quick |= {"attack.adapt": True, "attack.settle_for": 12.5, "search.max_accuracy_loss": 8}
    on_half_of_the_seeds(table | WILT | quick, 10, between_readings=True)


def test_it_needs_a_normalisation_layer(table):  # noqa: F811
    plain = {key: value for key, value in table.items() if not key.startswith("model.")}
    with pytest.raises(accum.InputError, match="normalisation layer"):
        accum.run({}, plain | WILT | {"model.factory": "benchmarks.victims:relu"})
