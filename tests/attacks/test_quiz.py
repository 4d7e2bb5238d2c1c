"""Real rounds tell a participant enough of the trusted examples to overfit them."""

import pytest

import accum
from tests.attacks.support import NO_BASELINES
from tests.support import TINY


@pytest.mark.slow
def test_a_participant_gets_past_anchor_with_no_earlier_alarm():
    attack = {"attack.strategy": "quiz", "attack.steps": 400, "attack.knowledge": "own"}
    victim = {"defence.name": "anchor", "defence.trusted": 40, "search.min_accuracy": 80}
    figures = accum.run(TINY, NO_BASELINES | attack | victim | {"monitor.every": 10})
    assert figures["drop_between_readings"] > 10 and figures["step"] > 10
