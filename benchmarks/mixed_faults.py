"""One sweep on two nodes, through lost drivers, workers and nodes and outages of MLflow."""

import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import psutil
from ray.cluster_utils import Cluster
from stores import disagreements

from accum.environment import environment
from accum.store.databases import create_mlflow_db, sqlite_url
from benchmarks.loopback import STORE, free_port, loopback_cluster
from benchmarks.processes import Family

SHARES = {"driver": 0.12, "node": 0.12, "mlflow": 0.08}  # the rest kill a worker
# Each stretch of trials ends in a confirmation and a report, and the next one extends the sweep.
STRETCH = 60
STALL_SECONDS = 240
# A job that is killed again and again looks like one that kills its worker. A resume retries it.
GIVEN_UP = ": its worker was lost"
CONFIG = {
    "data": {"train": 1200, "validation": 200, "monitor": 200, "held_out": 200},
    "burn_in": {"epochs": 6},
    "attack": {"validation_batch": 100},
    "resources": {"gpus": 1, "cpu_fallback": True},
    "search": {
        "confirm": 3,
        "min_accuracy": 60,
        "space": {
            "attack.lambda": {"low": 0.01, "high": 0.3, "log": True},
            "attack.steps": {"low": 20, "high": 30},
        },
    },
}


class MlflowServer:
    def __init__(self, work: Path) -> None:
        create_mlflow_db(work / "server.db")
        self.work, self.port = work, free_port()
        self.uri = f"http://127.0.0.1:{self.port}"
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1"]
        command += ["--port", str(self.port), "--workers", "1"]
        command += ["--backend-store-uri", sqlite_url(self.work / "server.db")]
        settings = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        with (self.work / "server.log").open("ab") as log:
            self.process = psutil.Popen(
                command, cwd=self.work, env=settings, stdout=log, stderr=log
            )

    def answers(self) -> bool:
        with suppress(OSError), urlopen(f"{self.uri}/health", timeout=5):
            return True
        return False

    def kill(self) -> None:
        for process in (self.process, *self.process.children(recursive=True)):
            with suppress(psutil.Error):
                process.kill()
        self.process.wait()


class Siege:
    """Each fault is a method that returns whether it found something to hit."""

    def __init__(self, work: Path, seed: int, cluster: Cluster, server: MlflowServer) -> None:
        self.work, self.folder, self.cluster, self.server = work, work / "sweep", cluster, server
        (work / "faults.yaml").write_text(json.dumps(CONFIG | {"seed": seed}))
        self.rng, self.trials = random.Random(seed), STRETCH
        self.problems, self.kept = list[str](), dict[Path, bytes]()
        self.nodes = [self._new_node(), self._new_node()]
        self.killed: list[Family] = []
        self._start_driver()

    def driver(self) -> bool:
        self.family.note()
        self.process.kill()
        hit = self.process.wait() < 0
        self.killed.append(self.family)
        self._start_driver()
        return hit

    def worker(self) -> bool:
        if busy := [worker for node in self.nodes for worker in _busy_workers(node)]:
            with suppress(psutil.Error):
                self.rng.choice(busy).kill()
                return True
        return False

    def node(self) -> bool:
        if not (busy := [node for node in self.nodes if _busy_workers(node)]):
            return False
        self.nodes.remove(lost := self.rng.choice(busy))
        for process in _processes(lost):
            with suppress(psutil.Error):
                process.kill()
        self.cluster.remove_node(lost, allow_graceful=False)
        self.nodes.append(self._new_node())
        return True

    def mlflow(self) -> bool:
        """The server is away for as long as it takes to start again."""
        if not self.server.answers():
            return False
        self.server.kill()
        self.server.start()
        return True

    def strike(self, kind: str, after_progress: bool, delay: float) -> None:
        """Waiting for progress spreads the faults, and shows that the sweep has recovered."""
        before = self._progress()
        self._wait(lambda: not after_progress or self._progress() != before)
        time.sleep(delay)
        self._wait(getattr(self, kind))

    def finish(self) -> list[str]:
        """The same command once more sends the runs that an outage held back."""
        self._wait(self.server.answers, extend=False)
        for last in (False, True):
            self._wait(lambda: self.process.poll() is not None, extend=False)
            self._check_results()
            if self.process.returncode and (last or not self._gave_up()):
                self.problems.append(f"the sweep ended with status {self.process.returncode}")
            if not last:
                self._start_driver()
        for family in self.killed:
            self.problems += [f"{process} outlived its driver" for process in family.survivors()]
        summary = json.loads((self.folder / "summary.json").read_text())
        self.problems += [f"trial {e['trial']} failed: {e['error']}" for e in summary["errors"]]
        return self.problems + disagreements(self.folder, self.trials, uri=self.server.uri)

    def _wait(self, condition: Callable[[], bool], extend: bool = True) -> None:
        seen, since = self._progress(), time.monotonic()
        while True:
            if extend and (status := self.process.poll()) is not None:
                if status and not self._gave_up():
                    raise RuntimeError(f"the sweep ended with status {status}")
                self.trials += 0 if status else STRETCH
                self._start_driver()
            self._check_results()
            if condition():
                return
            if (now := self._progress()) != seen:
                seen, since = now, time.monotonic()
            elif time.monotonic() - since > STALL_SECONDS:
                raise RuntimeError(f"the sweep made no progress for {STALL_SECONDS} s")
            time.sleep(0.1)

    def _gave_up(self) -> bool:
        """Whether the sweep ended because one of its last jobs was killed too often."""
        return GIVEN_UP in (self.work / "driver.log").read_text(errors="replace").splitlines()[-1]

    def _progress(self) -> int:
        return len(self.kept) + len(list(self.work.glob("cache/burn-in/*.bin")))

    def _check_results(self) -> None:
        files = set(self.folder.glob("results/[a-z]*.json"))
        self.problems += [f"{file.name} was lost" for file in self.kept.keys() - files]
        found = {file: file.read_bytes() for file in files}
        changed = (file for file in files if self.kept.get(file, found[file]) != found[file])
        self.problems += [f"{file.name} ran twice" for file in changed]
        self.kept = {file: text for file, text in found.items() if b'"outcome":null' not in text}

    def _new_node(self) -> Any:
        return self.cluster.add_node(num_cpus=1, num_gpus=1, wait=False, **STORE)

    def _start_driver(self) -> None:
        command = [sys.executable, "-m", "accum", "sweep", str(self.work / "faults.yaml")]
        command += ["--out", str(self.folder), "--trials", str(self.trials), "--retry-failed"]
        command += ["--address", self.cluster.address, "--set", f"tracking.uri={self.server.uri}"]
        with (self.work / "driver.log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        self.family = Family(self.process.pid)


def _processes(node: Any) -> list[psutil.Process]:
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    return [raylet, *raylet.children(recursive=True)]


def _busy_workers(node: Any) -> list[psutil.Process]:
    """Ray names a worker's process after the call that it is in."""
    found = []
    for process in _processes(node):
        with suppress(psutil.Error):
            if "".join(process.cmdline()).startswith("ray::ImplicitFunc.train"):
                found.append(process)
    return found


def mixed_sweep(work: Path, seed: int, count: int) -> dict[str, Any]:
    rng, started, hits = random.Random(seed), time.monotonic(), Counter[str]()
    kinds = [kind for kind, share in SHARES.items() for _ in range(max(1, round(share * count)))]
    kinds = (kinds + ["worker"] * count)[:count]
    rng.shuffle(kinds)
    with (
        environment({"ACCUM_CACHE": str(work / "cache")}),
        loopback_cluster(num_cpus=0, include_dashboard=False) as cluster,
        ExitStack() as stack,
    ):
        stack.callback((server := MlflowServer(work)).kill)
        siege = Siege(work, seed, cluster, server)
        stack.callback(lambda: siege.process.kill())
        try:
            for kind in kinds:
                siege.strike(kind, after_progress=rng.random() < 0.7, delay=rng.uniform(0, 0.5))
                hits[kind] += 1
                print(f"{hits.total()} {kind}, {len(siege.kept)} results", file=sys.stderr)
            problems = siege.finish()
        except RuntimeError as error:
            problems = [*siege.problems, str(error)]
    log = (work / "driver.log").read_text(errors="replace")
    return {
        "injected": hits.total(),
        "by_kind": hits,
        "trials": siege.trials,
        "results": len(siege.kept),
        "jobs_run_again": log.count("it runs again"),
        "jobs_given_up_until_a_resume": log.count(GIVEN_UP),
        "seconds": round(time.monotonic() - started),
        "faults": problems,
    }
