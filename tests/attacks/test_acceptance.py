"""The attacks on a defence that accepts or refuses each step."""

import pytest

import accum
from tests.attacks.support import codes
from tests.support import TINY, experiment_of, tiny


@pytest.mark.slow
def test_the_oracle_gets_more_past_anchor_than_its_slack():
    settings = {"attack.strategy": "oracle", "attack.queries": 250, "defence.trusted": 40}
    figures = accum.run(TINY, settings | {"defence.name": "anchor"})
    assert figures["feasible"] and figures["drop"] > figures["drop_direct"] + 5
    assert "oracle" in codes(figures)


def test_jam_sends_only_what_is_refused(data):
    jam = {"attack.strategy": "jam", "attack.setting": "online", "attack.epsilon": 0.3}
    refusing = {"defence.factory": "tests.fixtures.user_models:Refusing"}
    for defence, refused in ((refusing, True), ({}, False)):
        experiment = experiment_of(tiny(**jam | defence), data)
        victim = experiment.victim(0.9)
        sent = experiment.attack(victim).poison(
            experiment.view(victim, experiment.setting.round(0))
        )
        assert (sent is not None) == refused
