"""One attacked round, on which every device must agree with the CPU."""

import numpy as np
import torch

from accum.config.loading import load_config
from accum.data.dataset import Dataset, Examples
from accum.models.burn_in import initial
from accum.models.devices import repeatable
from accum.models.gradients.basic import flat
from accum.models.modes import threads
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation

# Another order of sums in float32 is off by about 1e-5, and TF32 by about 1e-2.
TOLERANCE = 1e-3
ROUND = {
    "model": {"name": "small-cnn"},
    "data": {"stream": 0},
    "attack": {"validation_batch": 20},
    "federation": {"clients": 10, "examples": 2},
}


def small_round(device: torch.device) -> np.ndarray:
    """The change of the weights in one attacked round, which every device should compute alike.

    It takes a convolution and BatchNorm to a second derivative.
    """
    config, rng = load_config(ROUND), np.random.default_rng(0)
    train, *others = (
        Examples(rng.integers(256, size=(count, 1, 12, 12), dtype=np.uint8), np.arange(count) % 4)
        for count in (200, 40, 40, 40)
    )
    data = Dataset(train, others[0], others[1], others[2], tuple("abcd"), "noise")
    with threads(1), repeatable(device, tf32=False):
        run = Simulation(Experiment(config, data, initial(config, data), device), Probing(()))
        before = flat(list(run.victim.learner.model.parameters())).detach().clone()
        run.advance()
        after = flat(list(run.victim.learner.model.parameters())).detach()
    return (after - before).cpu().numpy()


def distance(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
