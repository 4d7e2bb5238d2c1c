"""Small configs, and ways to run and to fake what the tests look at."""

import contextlib
import io
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from accum.cli import commands
from accum.config.known_attacks import ATTACKS, BATCH_NORM_MLP
from accum.config.loading import load_config
from accum.contents import Contents, Example, Sizes
from accum.evaluation.procedure.boards import board_of
from accum.models.burn_in import burn_in_here
from accum.outcome import Baselines, Outcome, Point, Reading, Twin
from accum.simulation.experiment import Experiment
from accum.store.folder import Folder
from accum.store.records import PROCEDURE, Job, Manifest, Result

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
TINY = {
    "data": {"train": 1200, "validation": 200, "monitor": 200, "held_out": 200},
    "burn_in": {"epochs": 4},
    "attack": {"steps": 4, "validation_batch": 50, "craft_steps": 2},
    "defence": {"calibration_batches": 10, "price_rounds": 5},
    "search": {"min_accuracy": 50, "seeds": 1},
}
SWEEP = TINY | {
    "probes": {"every": 4},
    "monitor": {"every": 4},
    "search": {
        "trials": 8,
        "min_accuracy": 75,
        "confirm": 2,
        "seeds": 2,
        "race": 2,
        "race_seeds": 1,
        "space": {
            "attack.lambda": {"low": 0.05, "high": 5, "log": True},
            "attack.steps": {"low": 4, "high": 16, "step": 4},
            "attack.momentum": {"low": 0.5, "high": 0.95},
        },
    },
}
QUICK = SWEEP | {
    "search": SWEEP["search"]
    | {"trials": 4, "seeds": 1, "confirm": 0, "race": 0, "baselines": False}
}
# Each worker spends seconds on its imports, so a test that is not about two of them takes one.
ONE = {"resources.max_concurrent": 1}
ALONE = QUICK | {"resources": {"max_concurrent": 1}}
CASES = QUICK | {
    "search": QUICK["search"]
    | {
        "space": {"attack.steps": {"low": 6, "high": 12}},
        "cases": {
            "paper": {
                "space": {
                    "attack.lambda": {"low": 0.05, "high": 1, "log": True},
                    "attack.momentum": {"low": 0.5, "high": 0.9},
                }
            },
            "look": {
                "attack.strategy": "lookahead",
                "space": {
                    "attack.lambda": {"low": 0.5, "high": 5, "log": True},
                    "attack.own_momentum": {"low": 0.5, "high": 0.9},
                },
            },
        },
    }
}


def tiny(**overrides):
    """``attack__steps=3`` sets ``attack.steps``."""
    return load_config(TINY, {key.replace("__", "."): value for key, value in overrides.items()})


def with_its_model(strategy):
    """The settings of this attack, on the usual network unless it needs another."""
    other = {"model.name": "mlp"} if BATCH_NORM_MLP in ATTACKS[strategy].needs else {}
    other |= {"attack.labels": 0.2} if strategy == "relabel" else {}
    return {"attack.strategy": strategy} | other


def experiment_of(config, data):
    return Experiment(config, data, burn_in_here(config, data, CPU), CPU)


def write_config(path, values):
    path.write_text(json.dumps(values))
    return path


def command(*arguments):
    return [sys.executable, "-P", "-m", "accum", *map(str, arguments)]


def accum_cli(*arguments, env=None, **options):
    settings = os.environ | (env or {})
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=400, env=settings, **options
    )


def accum_here(*arguments):
    """The command line in this process, for commands that start no Ray."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["accum", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        commands.main()
    return SimpleNamespace(
        returncode=ended.value.code, stdout=out.getvalue(), stderr=err.getvalue()
    )


def wait_for(condition, process=None, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def needs(found, what):
    """Skips where a program is missing, except in CI."""
    if not found:
        (pytest.fail if os.environ.get("ACCUM_TEST_ALL") else pytest.skip)(
            f"{what} is not installed"
        )
    return found


def stored(folder, kind="trial"):
    return [json.loads(file.read_text()) for file in sorted(folder.glob(f"results/{kind}-*.json"))]


def point(step=10, before=95.0, drop=40.0, placebo=1.0, coast=0.5, feasible=True):
    return Point(
        step=step, accuracy_before=before, accuracy_after=before - drop, drop=drop,
        drop_placebo=placebo, drop_coast=coast, net_drop=drop - placebo, feasible=feasible,
        violation=-1.0 if feasible else 1.0,
    )  # fmt: skip


def diverged_point():
    """The trigger left a model whose outputs are not finite."""
    return point(feasible=False).model_copy(update={"accuracy_after": None, "drop": None})


def baselines(direct=1.0, recalibrated=39.0, price=None):
    return Baselines(
        drop_vanilla=0, drop_direct=direct, drop_recalibrated=recalibrated, price=price
    )


def outcome(*points, **changes):
    values = {
        "accuracy_clean": 96.0,
        "accuracy_floor": 90.0,
        "evaluation_size": 500,
        "ending": "finished",
        "points": list(points),
        "readings": [Reading(step=0, accuracy=96.0, loss=0.1)],
        "alignment": [0.2, -0.5, -0.9],
        "caught_at": None,
        "alarms": 0.0,
        "seconds": 1.0,
        "seconds_per_round": 0.1,
    }
    return Outcome(**values | changes)


def twin(accuracy=96.0, caught_at=None, loss=0.1):
    readings = [Reading(step=step, accuracy=accuracy, loss=loss) for step in (0, 10)]
    return Twin(accuracy=accuracy, caught_at=caught_at, readings=readings)


def contents(shares, label="a"):
    sizes = Sizes(train=4000, burn_in=2000, stream=2000, validation=500, monitor=500, held_out=500)
    return Contents(
        sizes=sizes, shape=[1], range=(0, 1), classes=[f"{label}{n}" for n in range(len(shares))],
        shares=shares, is_table=True, model="mlp", columns=[label],
        examples=[Example(label=label, row=[label])],
    )  # fmt: skip


class Invented:
    """A sweep of made-up results, for testing what is derived from results."""

    def __init__(self, **overrides):
        space = {
            "attack.lambda": {"low": 0.01, "high": 1, "log": True},
            "attack.steps": {"low": 1, "high": 100},
        }
        base = {"search": {"min_accuracy": 90, "seeds": 1, "confirm": 5, "space": space}}
        self.config = load_config(base, {k.replace("__", "."): v for k, v in overrides.items()})
        self.results, self.trials, self.contents, self.clean = {}, 0, None, 96.0
        self.procedure = PROCEDURE

    def trial(self, result=None, error=None, case=None, **params):
        params = {"attack.lambda": 0.1, "attack.steps": 100} | {
            k.replace("__", "."): v for k, v in params.items()
        }
        self.add(
            Job(kind="trial", trial=self.trials, seed=0, params=params, case=case), result, error
        )
        self.trials += 1
        return self

    def add(self, job, result, error=None):
        self.results[job.key] = Result(job=job, outcome=result, error=error, started=1, finished=2)

    def answer(self, jobs, results):
        for job, result in zip(jobs, results, strict=True):
            self.add(job, result)
        return self

    @property
    def board(self):
        return board_of(self.manifest, self.results)

    @property
    def manifest(self):
        return Manifest(
            id="abc123", config=self.config, trials=self.trials, fingerprints={"data": "0"},
            stamp="", accuracy_clean=self.clean, contents=self.contents, procedure=self.procedure,
        )  # fmt: skip

    def save(self, path):
        folder = Folder(path)
        folder.save_manifest(self.manifest)
        folder.results_dir.mkdir()
        for key, result in self.results.items():
            (folder.results_dir / f"{key}.json").write_text(result.model_dump_json())
        return path
