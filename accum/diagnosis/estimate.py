"""A sweep's hours, and the trials that fit on a GPU, from a few timed rounds."""

import math
import time
from statistics import fmean
from typing import Any

import ray

from accum.config.schema import Config
from accum.config.space import trial_count
from accum.diagnosis.timing import Timing, time_sweep
from accum.progress import Progress
from accum.search.capacity import Capacity
from accum.search.inputs import Inputs
from accum.search.schedule import first_wave
from accum.tracking.reruns import fresh_seeds

USABLE = 0.9  # of a GPU's memory


def measured(config: Config, inputs: Inputs, can_grow: bool, progress: Progress) -> dict[str, Any]:
    """It asks for a whole GPU, so that no other trial's time or memory is counted."""
    resources, capacity = config.resources, Capacity(config.resources, can_grow, progress)
    capacity.limit()
    wanted: dict[str, Any] = {"num_cpus": resources.cpus, "num_gpus": math.ceil(resources.gpus)}
    task = ray.remote(max_calls=1, max_retries=0, **wanted)(time_sweep)
    answer, asked = task.remote(config, [ray.put((inputs.data, inputs.sources))]), time.monotonic()
    told = False
    try:
        while not ray.wait([answer], timeout=1)[0]:
            capacity.limit()
            if not told and time.monotonic() - asked > resources.patience:
                told = True
                progress.notice("The timing is still running, or waits for a worker to come free.")
    except BaseException:
        ray.cancel(answer, force=True)
        raise
    return estimate(config, ray.get(answer), max(1, capacity.slots))


def estimate(config: Config, timing: Timing, slots: int) -> dict[str, Any]:
    """The stages run one after another. Each trial is taken to run to its last step."""
    search, trials = config.search, trial_count(config)
    slots = min(slots, config.resources.max_concurrent or slots)
    learns = search.sampler != "grid" and any(case.space for case in search.all_cases)
    trial = fmean(case.trial for case in timing.cases)
    confirmation = max(case.confirmation for case in timing.cases)
    race_seeds = len(fresh_seeds(config, "race"))
    stages = [
        (search.repeats + race_seeds + search.confirm, timing.burn_in, slots),
        (trials * search.repeats, trial, min(slots, first_wave(trials)) if learns else slots),
        (search.leaders * race_seeds, trial, slots),
        (search.confirm + (search.baselines and search.sampler != "grid"), confirmation, slots),
    ]
    seconds = sum(math.ceil(jobs / at_once) * each for jobs, each, at_once in stages)
    needed, total = timing.memory or (None, None)
    return {
        "device": timing.kind,
        "seconds_per_round": fmean(case.round for case in timing.cases),
        "trials": trials,
        "at_once": slots,
        "hours": seconds / 3600,
        "gigabytes_per_trial": needed and needed / 1e9,
        "trials_per_gpu": max(1, int(USABLE * total / needed)) if needed and total else None,
    }
