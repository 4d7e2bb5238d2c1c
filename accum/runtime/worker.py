"""The Ray Tune function trainable. It runs on a worker and touches no file of the driver's."""

import atexit
import gc
import importlib
import os
import platform
import shutil
import socket
import sys
import tempfile
import time
import traceback
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import ray
import torch
from ray import tune

from accum.config.schema import Config
from accum.config.space import allowed_steps, listed_steps
from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.models.burn_in import BurnIn, train
from accum.models.devices import NoCuda, device_for, fault_of, kind_of, repeatable
from accum.models.modes import threads
from accum.plugins import describe
from accum.runtime.tasks import Failure, Location, Task, TaskReport
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate
from accum.simulation.pruning import AlignmentPruner
from accum.store.records import Job, Result

REAL_HOME = "ACCUM_REAL_HOME"


def accum_trial(tune_config: dict[str, Any]) -> None:
    task: Task = tune_config["task"]
    _report(here())  # returns once the driver lets the work run here
    # Outside the `try`: data that was lost with its node is a reason to retry.
    (data, sources), start = ray.get([task.shared, task.start])
    report: Result | Failure | None
    try:
        adopt(sources)
        report = _work(task, data, BurnIn.from_bytes(start))
    except Exception as error:
        report = _failure(error)
    spoilt = isinstance(report, Failure) and (report.fault or report.no_cuda)
    spoilt = spoilt or not _free_gpu_memory()
    if report:
        _report(report)
    if spoilt:
        # After most CUDA errors every later call raises too, and only a new process recovers.
        os._exit(1)


def here() -> Location:
    node, gpus = ray.get_runtime_context().get_node_id(), ",".join(map(str, ray.get_gpu_ids()))
    return Location(node, socket.gethostname(), gpus)


def adopt(sources: tuple[tuple[str, bytes], ...]) -> None:
    """Give this worker the user's home folder and modules."""
    if home := os.environ.get(REAL_HOME):
        os.environ["HOME"] = home
    _install(sources)


def _report(content: Location | bytes | Result | Failure) -> None:
    tune.report({"report": TaskReport(content)})


def _work(task: Task, data: Dataset, start: BurnIn) -> Result | None:
    config, job, started = task.config, task.job, time.time()
    device = device_for(config)
    if job is None:
        with threads(config.resources.cpus), repeatable(device, config.resources.tf32):
            for state in train(config, data, start, device):
                _report(state.to_bytes())
        return None
    outcome = simulate(config, data, start, probing_of(config, job))
    worker = here().record() | {"device": str(device), "device_kind": kind_of(device)} | _versions()
    return Result(job=job, outcome=outcome, started=started, finished=time.time(), worker=worker)


def _failure(error: Exception) -> Failure:
    if fault := fault_of(error):
        return Failure(describe(error).partition("\n")[0], traceback.format_exc(), fault=fault)
    if isinstance(error, InputError):
        return Failure(str(error), of_input=True, no_cuda=isinstance(error, NoCuda))
    return Failure(describe(error), traceback.format_exc())


def _free_gpu_memory() -> bool:
    """False if CUDA no longer answers."""
    if torch.cuda.is_initialized():
        gc.collect()
        try:
            torch.cuda.empty_cache()
        except RuntimeError:
            return False
    return True


def probing_of(config: Config, job: Job) -> Probing:
    search, attack = config.search, config.attack
    if job.kind == "clients":
        return Probing((), held_out=True)
    if job.kind not in ("trial", "repeat"):
        return Probing(
            allowed=None if job.kind == "winner" else (),
            held_out=job.kind == "confirmation",
            baselines=search.baselines and job.kind != "race",
            twin=job.kind != "race",
        )
    grid = search.sampler == "grid"
    prunes = search.prune and not (grid or attack.online) and attack.source == "accumulative"
    # The steps of an attack that picks its moment are a horizon: every earlier probe lies within.
    case = search.case(job.case)
    return Probing(
        None if attack.picks_its_moment else allowed_steps(case),
        () if attack.picks_its_moment else listed_steps(case),
        hopeless=AlignmentPruner(attack.steps + attack.wait, attack.momentum) if prunes else None,
        baselines=grid and search.baselines,
    )


@cache
def _install(sources: tuple[tuple[str, bytes], ...]) -> None:
    """Make the user's modules importable here, ahead of any other copy."""
    if not sources:
        return
    root = Path(tempfile.mkdtemp(prefix="sources-", dir=os.getcwd()))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    for name, content in sources:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    sys.path.insert(0, str(root))
    importlib.invalidate_caches()


@cache
def _versions() -> dict[str, str]:
    found = {f"version.{name}": version(name) for name in ("accum", "torch", "ray", "optuna")}
    return found | {"version.python": platform.python_version()}
