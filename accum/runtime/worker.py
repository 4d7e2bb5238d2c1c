"""What a worker does with a sweep's task. It touches no file of the driver's."""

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
from collections.abc import Hashable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import ray
import torch
from ray import tune

from accum.config.known_attacks import PAPERS_ATTACK
from accum.config.schema import Config
from accum.config.space import allowed_steps, listed_steps
from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.models.burn_in import BurnIn, train
from accum.models.devices import NoCuda, compute_here, device_for, fault_of, kind_of
from accum.plugins import Sources, describe
from accum.runtime.tasks import Failure, Location, Parcel, Task
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate
from accum.simulation.pruning import AlignmentPruner
from accum.store.records import Job, Result

REAL_HOME = "ACCUM_REAL_HOME"


def run_task(tune_config: dict[str, Any]) -> None:
    task: Task = tune_config["task"]
    reference: Any = task.start.take()
    reporter = _Reporter()
    reporter.send(here())  # returns only if the driver lets the work run here
    # Outside the `try`: data that was lost with its node is a reason to retry.
    (data, sources), start = ray.get([task.shared, reference])
    report: Result | Failure | None
    try:
        adopt(sources)
        report = _work(task, data, BurnIn.from_bytes(start), reporter)
    except Exception as error:
        report = _failure(error)
    must_exit = isinstance(report, Failure) and (report.fault or report.no_cuda)
    must_exit = must_exit or not _free_gpu_memory()
    if report:
        reporter.send(report)
    if must_exit:
        # After most CUDA errors every later call raises too, and only a new process recovers.
        os._exit(1)


def here() -> Location:
    node, gpus = ray.get_runtime_context().get_node_id(), ",".join(map(str, ray.get_gpu_ids()))
    return Location(node, socket.gethostname(), gpus)


def adopt(sources: Sources) -> None:
    """Give this worker the user's home folder, and their modules ahead of any other copy."""
    if home := os.environ.get(REAL_HOME):
        os.environ["HOME"] = home
    if sources and (root := str(unpacked(sources))) not in sys.path:
        sys.path.insert(0, root)
        importlib.invalidate_caches()


class _Reporter:
    """Each report says how long the worker has worked since the last one."""

    def __init__(self) -> None:
        self._since = time.monotonic()

    def send(self, content: Location | bytes | Result | Failure) -> None:
        tune.report({"report": Parcel(content), "worked": time.monotonic() - self._since})
        self._since = time.monotonic()


def _work(task: Task, data: Dataset, start: BurnIn, reporter: _Reporter) -> Result | None:
    config, job, started = task.config, task.job, time.time()
    device = device_for(config)
    if job is None:
        for state in compute_here(config, train, config, data, start):
            reporter.send(state.to_bytes())
        return None
    outcome = simulate(config, data, start, probing_of(config, job), kept=_kept(task.shared.hex()))
    worker = here().record() | {"device": str(device), "device_kind": kind_of(device)} | _versions()
    return Result(job=job, outcome=outcome, started=started, finished=time.time(), worker=worker)


@cache
def _kept(inputs: str) -> dict[Hashable, Any]:
    """The clean rounds that jobs share if their data and model have this id in the object store."""
    return {}


def _failure(error: Exception) -> Failure:
    if fault := fault_of(error):
        return Failure(describe(error).partition("\n")[0], traceback.format_exc(), fault=fault)
    if isinstance(error, InputError):
        return Failure(str(error), of_input=True, no_cuda=isinstance(error, NoCuda))
    return Failure(describe(error), traceback.format_exc())


def _free_gpu_memory() -> bool:
    """Return False if CUDA no longer answers."""
    if torch.cuda.is_initialized():
        gc.collect()
        try:
            torch.cuda.empty_cache()
        except RuntimeError:
            return False
    return True


def probing_of(config: Config, job: Job) -> Probing:
    search, attack = config.search, config.attack
    dense = None if search.averages else config.probes.dense_below
    if job.kind in ("clients", "rival", "front"):
        return Probing((), held_out=True)
    if job.kind == "watch":
        return Probing((), held_out=True, twin=True, trace=True)
    if job.kind == "price":
        return Probing((), held_out=True, baselines=True)
    # A race for the mean chooses the step too, so its runs are probed as trials are.
    chooses_step = job.kind == "race" and search.averages and not attack.picks_its_moment
    if job.kind not in ("trial", "repeat") and not chooses_step:
        return Probing(
            allowed=None if job.kind == "winner" else (),
            held_out=job.kind == "confirmation",
            baselines=search.baselines and job.kind != "race",
            twin=job.kind != "race",
            dense_below=dense,
        )
    grid = search.sampler == "grid"
    prunes = search.prune and not (grid or search.averages or attack.online)
    prunes = prunes and attack.source == PAPERS_ATTACK
    # The steps of an attack that picks its moment are a horizon: every earlier probe lies within.
    case = search.case(job.case)
    return Probing(
        None if attack.picks_its_moment else allowed_steps(case),
        () if attack.picks_its_moment else listed_steps(case),
        hopeless=AlignmentPruner(attack.steps + attack.wait, attack.momentum) if prunes else None,
        baselines=grid and search.baselines,
        dense_below=dense,
    )


@cache
def unpacked(files: Sources) -> Path:
    """A folder with these files, which lasts as long as this process."""
    root = Path(tempfile.mkdtemp(prefix="sources-", dir=os.getcwd()))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    for name, content in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    return root


@cache
def _versions() -> dict[str, str]:
    found = {f"version.{name}": version(name) for name in ("accum", "torch", "ray", "optuna")}
    return found | {"version.python": platform.python_version()}
