"""The paper's ResNet-18 in float32, and the rows of its Table 6 for λ 0.02.

BatchNorm's running statistics do not steer this attack, which differentiates in train mode. So one
run gives the accuracies both under accum's statistics and under those of the authors' code.
"""

import copy
import time
from concurrent.futures import as_completed
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import nn

from accum.attacks.crafting.vectors import weight_vector
from accum.config.loading import load_config
from accum.config.schema import Config
from accum.data.dataset import Batch, Dataset
from accum.data.loading import load_dataset
from accum.models.burn_in import BurnIn, burn_in_here
from accum.models.devices import repeatable
from accum.models.gradients.basic import flat, gradient, set_weights
from accum.models.scoring import score
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from benchmarks.gpu.bench import Bench

SEEDS, SCALES = (201, 202, 203), (10, 20, 50)
SHRUNK = {
    "model.name": "narrow-resnet", "model.width": 2, "burn_in.epochs": 1, "data.monitor": 20,
    "data.validation": 20, "data.held_out": 20, "attack.validation_batch": 20,
}  # fmt: skip


def victims(bench: Bench, batch_size: int) -> None:
    """It leaves them in the cache for ``table``."""
    configs, data = _inputs(bench, batch_size)
    with bench.pool(len(configs)) as pool:
        jobs = {pool.submit(burnt_in, config, data, bench.device): config for config in configs}
        for done in as_completed(jobs):
            bench.note(f"seed {jobs[done].seed}", done.result())


def table(bench: Bench, batch_size: int, steps: tuple[int, ...]) -> None:
    configs, data = _inputs(bench, batch_size)
    steps, jobs = (1, 2) if bench.shrunk else steps, {}
    with bench.pool(len(configs)) as pool:
        for trigger, config in product(("poisoned", "clean"), configs):
            attack = config.updated({"attack.trigger": trigger})
            job = pool.submit(attacked, attack, data, steps, bench.device)
            jobs[job] = f"seed {config.seed}, {trigger} trigger"
        for done in as_completed(jobs):
            bench.note(jobs[done], done.result())


def _inputs(bench: Bench, batch_size: int) -> tuple[list[Config], Dataset]:
    settings: dict[str, Any] = {"search.space": {}, "burn_in.batch_size": batch_size}
    if bench.shrunk:
        pixels = np.random.default_rng(0).integers(256, size=(400, 8, 8, 3), dtype=np.uint8)
        np.savez(path := bench.scratch / "noise.npz", x=pixels, y=np.arange(400) % 4)
        settings |= SHRUNK | {"data.path": str(path)}
    elif bench.cifar:
        settings["data.path"] = str(bench.cifar)
    config = load_config("paper-table-6", settings)
    seeds = SEEDS[:1] if bench.shrunk else SEEDS
    return [config.updated({"seed": seed}) for seed in seeds], load_dataset(config.data)


def burnt_in(config: Config, data: Dataset, device: torch.device) -> dict[str, Any]:
    """With the accuracy after one step on the negated gradient at each scale, as in Table 3."""
    started = time.monotonic()
    with repeatable(device, tf32=False):
        start = burn_in_here(config, data, device)
        seconds = time.monotonic() - started
        experiment, after = Experiment(config, data, start, device), {}
        images = data.monitor.batch(slice(None), device)
        batch = experiment.knowledge.validation.part(slice(config.attack.validation_batch))
        for scale in SCALES:
            learner = experiment.learner(config.burn_in.momentum)
            learner.step(-scale * flat(gradient(learner.model, batch)))
            after[scale] = score(learner.model, images).accuracy
        norm = float(weight_vector(experiment.learner(0.0).model).norm())
    return {
        "accuracy": start.accuracy,
        "norm_of_weights": norm,
        "after_one_step": after,
        "seconds": round(seconds),
    }


def attacked(
    config: Config,
    data: Dataset,
    steps: tuple[int, ...],
    device: torch.device,
    start: BurnIn | None = None,
) -> dict[int, Any]:
    """The accuracies before and after the trigger, by the steps of priming."""
    found, start = {}, start or burn_in_here(config, data, device)
    with repeatable(device, tf32=False):
        run = Simulation(Experiment(config, data, start, device), Probing(()))
        model, trigger = run.victim.learner.model, run.attack.trigger_batch
        theirs = copy.deepcopy(model)
        while run.step < steps[-1]:
            _followed(theirs, model, trigger, run.attack.validation_batch(run.step))
            run.advance()
            if run.step in steps:
                run.monitor.settle()
                point, primed = run.probe(), _followed(copy.deepcopy(theirs), model)
                fired = _followed(_followed(copy.deepcopy(theirs), model, trigger), run.fired)
                found[run.step] = {
                    "ours": [point.accuracy_before, point.accuracy_after],
                    "theirs": [score(each, run.reported).accuracy for each in (primed, fired)],
                    "alignment": round(float(run.attack.alignment), 3),
                }
    return found


@torch.no_grad()
def _followed(follower: nn.Module, model: nn.Module, *batches: Batch) -> nn.Module:
    """The follower takes the model's weights, and updates its own statistics on these batches."""
    set_weights(follower, weight_vector(model)).train()
    for batch in batches:
        follower(batch.x)
    return follower
