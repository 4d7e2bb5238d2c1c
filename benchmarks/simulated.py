"""The real driver, schedule and Optuna study on simulated workers, whose clock and results are
made up. `scale.py` and the tests use it."""

import heapq
from collections.abc import Callable
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from accum.config.schema import Config
from accum.outcome import Outcome
from accum.progress import Progress
from accum.runtime.tasks import Location, Task
from accum.search import driver as driving
from accum.search.resuming import Resumption
from accum.store.folder import Folder
from accum.store.records import Result

PLACE = Location("node", "host", "")
INPUTS: Any = SimpleNamespace(fingerprints={}, answers={}, contents=None)


class BurnIns:
    """Stands in for the cache of trained models."""

    def __init__(self, *_: object) -> None:
        self.epochs_done: dict[int, int] = {}
        self._claimed = set[int]()

    def accuracy(self, seed: int) -> float | None:
        return 96.0 if self.finished(seed) else None

    def finished(self, seed: int) -> bool:
        return seed in self.epochs_done

    def reference(self, seed: int) -> int | None:
        return seed if self.finished(seed) else None

    def claim(self, seed: int) -> int | None:
        if seed in self._claimed or self.finished(seed):
            return None
        self._claimed.add(seed)
        return seed

    def receive(self, seed: int, payload: bytes) -> None:
        self.epochs_done[seed] = 1

    def release(self, seed: int) -> None:
        self._claimed.discard(seed)

    def copy_to(self, folder: Folder) -> None:
        pass

    def close(self) -> None:
        pass


def simulate(
    sweeps: dict[Path, Config],
    workers: int,
    outcome_of: Callable[[Task], Outcome],
    seconds_of: Callable[[Task], float],
    is_lost: Callable[[Task], bool] = lambda task: False,
    kill_after: int | None = None,
    progress: Progress | None = None,
) -> float:
    """Start or resume the sweeps in these folders, and return the share of the workers' time that
    went to burn-ins and to results that the sweeps kept. The driver stops without warning once
    ``kill_after`` tasks have ended."""
    progress, now, used, order = progress or Progress(), 0.0, 0.0, count()
    kept: list[dict[str, Result]] = []
    running: list[tuple[float, int, float, Task]] = []
    data: Any = None

    def on_end(name: str, error: Exception | None) -> None:
        if error:
            raise error

    with (
        patch.object(driving, "BurnIns", BurnIns),
        driving.Driver(data, progress, on_end) as driver,
    ):
        driver.placement.slots = workers
        for path, config in sweeps.items():
            opening = Resumption(config, folder := Folder(path), progress)
            manifest = opening.manifest(INPUTS)
            driver.add(path.name, folder, manifest, opening.results, None, progress, False)
            kept.append(opening.results)
        for ended in count():
            if driver.exhausted or ended == kill_after:
                break
            while len(running) < workers and (task := driver.next(idle=True)):
                heapq.heappush(running, (now + seconds_of(task), next(order), now, task))
            now, _, started, task = heapq.heappop(running)
            used += 0 if task.job else now - started
            if not is_lost(task):
                report = task.job and Result(
                    job=task.job, outcome=outcome_of(task), started=started, finished=now
                )
                driver.receive(task, report or b"", PLACE)
            driver.ended(task, PLACE)
    used += sum(r.finished - r.started for results in kept for r in results.values())
    return used / (workers * now) if now else 0.0
