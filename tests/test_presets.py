"""Every preset's last case, shrunk, as a worker would run it."""

import pytest

import accum
from accum.config.loading import load_config
from accum.config.space import first_of
from accum.models.burn_in import burn_in_here
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate
from tests.support import CPU, TINY

SHRUNK = {
    "data": TINY["data"], "model.name": "small-cnn", "burn_in.epochs": 4, "search.min_accuracy": 0,
    "search.max_accuracy_loss": None, "attack.steps": 2, "attack.validation_batch": 50,
    "attack.craft_steps": 2, "defence.calibration_batches": 10,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", accum.presets())
def test_a_preset_runs_shrunk(name, data):
    preset = load_config(name)
    config = preset.updated(first_of(preset.search.all_cases[-1])).updated(SHRUNK)
    outcome = simulate(config, data, burn_in_here(config, data, CPU), Probing(()))
    last = outcome.last
    assert outcome.ending == "finished" or config.attack.picks_its_moment
    assert last.step >= 1 and outcome.accuracy_clean > 80 and last.accuracy_before > 50
    assert outcome.loss_before != outcome.readings[0].loss
