"""A sweep's hours, and the trials that fit on a GPU, from a few timed rounds."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import ray
import torch
from ray.exceptions import RayError

from accum.config.schema import Config
from accum.config.search import Case
from accum.config.space import (
    STEPS,
    first_of,
    halving_rounds,
    learns,
    most_steps,
    parallel_of,
    trial_count,
)
from accum.data.dataset import Dataset
from accum.diagnosis.checks import Check, in_short
from accum.errors import InputError
from accum.evaluation.breaks import fresh_seeds
from accum.models.burn_in import BurnIn, epochs_of, initial, restore, seen_images
from accum.models.devices import device_for, fault_of, kind_of, repeatable, what_to_lower
from accum.models.gradients.basic import flat, gradient
from accum.models.modes import threads
from accum.progress import Progress
from accum.runtime.capacity import Capacity
from accum.runtime.inputs import Inputs
from accum.runtime.worker import adopt, probing_of
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate
from accum.store.records import Job

ROUNDS = 11  # so that ten lie between the first and the last, with their share of the probes
BATCHES = 5
USABLE = 0.9  # of a GPU's memory
LARGEST_CONTEXT = 2**30  # bytes


class CaseTiming(NamedTuple):
    """The seconds that the case's longest trial takes."""

    round: float
    trial: float
    confirmation: float


class Timing(NamedTuple):
    kind: str
    burn_in: float
    cases: list[CaseTiming]
    memory: tuple[int, int] | None
    """The bytes that one trial holds at most, and those of its GPU."""


def time_sweep(config: Config, shared: list[Any]) -> Timing:
    """This runs on a worker. The weights are untrained, which does not change a round's work."""
    ((data, sources),) = ray.get(shared)
    adopt(sources)
    device, start = device_for(config), initial(config, data)
    start = replace(start, midway=start.state)
    burn_in = _burn_in_seconds(config, data, start, device)
    cases = [_time_case(config, case, data, start) for case in config.search.all_cases]
    return Timing(kind_of(device), burn_in, cases, _memory(device))


def _burn_in_seconds(config: Config, data: Dataset, start: BurnIn, device: torch.device) -> float:
    images, size = seen_images(config, data), config.burn_in.batch_size
    model, moments = restore(config, data, start.state, device), []
    with threads(config.resources.cpus), repeatable(device, config.resources.tf32):
        for _ in range(BATCHES + 1):
            # Reading a value waits for the device.
            flat(gradient(model, images.batch(slice(size), device)))[0].item()
            moments.append(time.perf_counter())
    return (moments[-1] - moments[0]) / BATCHES * (len(images) // size) * epochs_of(config)


def _time_case(config: Config, case: Case, data: Dataset, start: BurnIn) -> CaseTiming:
    job = Job(kind="trial", trial=0, seed=config.seed, params=first_of(case), case=case.name)
    trial = job.config(config)
    rounds = most_steps(case, trial.attack.steps) + trial.attack.wait
    short = trial.updated(
        {STEPS: min(ROUNDS, rounds), "attack.wait": 0, "attack.fire_at": None}
        | {"monitor.early_stop": False, "search.min_accuracy": 0, "search.max_accuracy_loss": None}
    )

    def timed(probing: Probing) -> tuple[float, float]:
        moments, began = list[float](), time.perf_counter()
        simulate(
            short, data, start, probing, on_round=lambda _: moments.append(time.perf_counter())
        )
        spent = time.perf_counter() - began
        gaps = [later - earlier for earlier, later in pairwise(moments)]
        each = fmean(gaps) if gaps else spent
        return each, spent + each * (rounds - len(moments))

    # The confirmation goes first, so that the many trials do not each pay for the warm-up.
    confirmation = timed(probing_of(config, job.model_copy(update={"kind": "confirmation"})))[1]
    searched = probing_of(config, job)
    probed = replace(searched, allowed=None, hopeless=None) if STEPS in case.space else searched
    return CaseTiming(*timed(probed), confirmation)


def _memory(device: torch.device) -> tuple[int, int] | None:
    """What is in use beside PyTorch's pool is CUDA's own context, which every trial has too, and
    whatever other programs hold."""
    if device.type != "cuda":
        return None
    free, total = torch.cuda.mem_get_info(device)
    context = min(total - free - torch.cuda.memory_reserved(device), LARGEST_CONTEXT)
    return torch.cuda.max_memory_reserved(device) + context, total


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
    trials_at_once = min(slots, parallel_of(config) + 1) if learns(config) else slots
    trial = fmean(case.trial for case in timing.cases)
    confirmation = max(case.confirmation for case in timing.cases)
    race_seeds = len(fresh_seeds(config, "race"))
    halving = pairwise([(trials, 1), *halving_rounds(config, trials)])
    searched = search.seed_count * search.repeats
    stages = [
        (searched + race_seeds + search.confirm, timing.burn_in, slots),
        (trials * search.repeats, trial, trials_at_once),
        *((racing * (seeds - had), trial, slots) for (_, had), (racing, seeds) in halving),
        (search.leaders * race_seeds, trial, slots),
        (search.confirm + (search.baselines and search.sampler != "grid"), confirmation, slots),
        (search.front * search.confirm * search.averages, trial, slots),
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


def timing_checks(
    config: Config, inputs: Inputs, can_grow: bool, progress: Progress
) -> tuple[list[Check], dict[str, Any] | None]:
    """The doctor's rows on a config, and the estimate if its rounds could be timed."""
    name = config.name or "the config"
    progress.notice(f"Timing a few rounds of {name}.")
    try:
        found = measured(config, inputs, can_grow, progress)
    except RayError as error:
        remedy = "Mend what else is listed here; `accum run` tries the config alone."
        if fault_of(getattr(error, "cause", None)) == "memory":
            remedy = f"It does not fit: {what_to_lower(config, burn_in=False)}."
        return [Check(name, "a few rounds", in_short(error), remedy)], None
    except InputError as error:
        remedy = "Ask for less, or add a node that has it."
        return [Check(name, "resources", str(error), remedy)], None
    return list(_rows(name, found, config.resources.gpus)), found


def _rows(name: str, found: dict[str, Any], gpus: float) -> Iterator[Check]:
    rounds = f"{found['seconds_per_round']:.2g} s each on {found['device']}"
    yield Check(name, "a few rounds", rounds)
    hours = found["hours"]
    length = f"{hours:,.1f} hours" if hours >= 1 else f"{hours:.2g} hours ({60 * hours:.1f} min)"
    at_once = f"{found['trials']:,} trials, {found['at_once']} at once"
    yield Check(name, "the sweep", f"about {length} for {at_once}")
    if fitting := found["trials_per_gpu"]:
        memory = f"{found['gigabytes_per_trial']:.1f} GB a trial, so {fitting} fit on a GPU"
        too_many = int(1 / gpus + 1e-9) > fitting
        share = f"Raise resources.gpus to {int(1000 / fitting) / 1000:g}." if too_many else None
        yield Check(name, "memory", memory, share)
