"""A slow attack knows whether it is still advancing."""

import accum
from tests.attacks.support import NO_CONTROLS, codes
from tests.support import TINY


def test_flatten_says_when_its_rounds_ran_out_and_gives_up_when_it_is_stuck():
    flatten = NO_CONTROLS | {"attack.strategy": "flatten"}
    assert "too_few_steps" in codes(accum.run(TINY, flatten | {"defence.name": "clip"}))
    stuck = {"defence.factory": "tests.fixtures.user_models:Refusing", "attack.patience": 5}
    figures = accum.run(TINY, flatten | stuck | {"attack.steps": 500})
    assert figures["step"] == 6 and "too_few_steps" not in codes(figures)
