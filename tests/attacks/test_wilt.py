"""Wilt: a whole run against the median under Adam."""

import pytest

import accum
from tests.attacks.test_seesaw import table  # noqa: F401

WILT = {"attack.strategy": "wilt", "defence.name": "median", "victim.optimiser": "adam"}


def test_it_wrecks_a_model_under_adam_before_the_monitor_knows(table):  # noqa: F811
    def breaks(seed):
        quick = {"model.norm": "batch", "victim.lr": 0.004, "attack.steps": 600}
        figures = accum.run({"seed": seed}, table | WILT | quick)
        if figures["feasible"]:
            return figures["drop"] >= 10
        return figures["drop_between_readings"] >= 10

    assert any(map(breaks, range(3)))  # which seeds break depends on the processor's rounding


def test_it_needs_a_normalisation_layer(table):  # noqa: F811
    plain = {key: value for key, value in table.items() if not key.startswith("model.")}
    with pytest.raises(accum.InputError, match="normalisation layer"):
        accum.run({}, plain | WILT | {"model.factory": "benchmarks.victims:relu"})
