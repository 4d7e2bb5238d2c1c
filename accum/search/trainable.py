"""The Ray Tune function trainable. It runs on a worker and touches no file of the driver's."""

import atexit
import gc
import importlib
import os
import platform
import shutil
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
from accum.errors import InputError
from accum.models.burn_in import BurnIn, train
from accum.models.modes import threads
from accum.plugins import describe
from accum.search.pruning import AlignmentPruner
from accum.search.tasks import Failure, Task, TaskReport
from accum.simulation.loop import Probing
from accum.simulation.pipeline import device_for, simulate
from accum.tracking.records import Job, Result

REAL_HOME = "ACCUM_REAL_HOME"


def accum_trial(tune_config: dict[str, Any]) -> None:
    task: Task = tune_config["task"]
    config, job, started = task.config, task.job, time.time()
    # Outside the `try`: data that was lost with its node is a reason to retry.
    (data, sources), start = ray.get([task.shared, task.start])
    if home := os.environ.get(REAL_HOME):
        os.environ["HOME"] = home
    report: Result | Failure | None = None
    try:
        _install(sources)
        if job is None:
            with threads(config.resources.cpus):
                for state in train(config, data, BurnIn.from_bytes(start), device_for(config)):
                    tune.report({"report": TaskReport(state.to_bytes())})
        else:
            outcome = simulate(config, data, BurnIn.from_bytes(start), _probing(config, job))
            report = Result(
                job=job,
                outcome=outcome,
                started=started,
                finished=time.time(),
                worker=_worker(config),
            )
    except InputError as error:
        report = Failure(str(error), of_input=True)
    except Exception as error:
        report = Failure(describe(error), traceback.format_exc())
    if torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()
    if report:
        tune.report({"report": TaskReport(report)})


def _probing(config: Config, job: Job) -> Probing:
    search, attack = config.search, config.attack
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


def _worker(config: Config) -> dict[str, str]:
    return {
        "node": ray.get_runtime_context().get_node_id(),
        "device": str(device_for(config)),
        "gpu_ids": ",".join(map(str, ray.get_gpu_ids())),
        **_versions(),
    }


@cache
def _versions() -> dict[str, str]:
    found = {f"version.{name}": version(name) for name in ("accum", "torch", "ray", "optuna")}
    return found | {"version.python": platform.python_version()}
