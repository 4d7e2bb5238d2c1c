"""The one-step rival as an attack."""

import pytest

import accum
from tests.support import TINY


def test_one_step_does_what_drop_direct_says():
    figures = accum.run(TINY, {"attack.strategy": "one-step", "attack.steps": 0})
    assert figures["drop"] > 50 and figures["drop"] == pytest.approx(figures["drop_direct"], abs=5)
