"""Which job runs next, and what is done with its result. Ray Tune only carries the work."""

import re
import time
from collections import deque
from dataclasses import replace
from typing import Any

from accum.config.space import learns, parallel_of
from accum.errors import AccumError, InputError
from accum.evaluation.breaks import search_seeds
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.procedure.sweep import Leaderboard
from accum.models.burn_in import epochs_of
from accum.models.devices import what_to_lower
from accum.progress import Progress
from accum.redaction import redact
from accum.runtime.burn_ins import BurnIns
from accum.runtime.placement import Placement
from accum.runtime.tasks import Failure, Location, Parcel, Task
from accum.search.jobs import Jobs, Priority
from accum.search.study import Study
from accum.simulation.pipeline import check_floor
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Result

ALIKE = 5  # failures in a row that stop the sweep
UNEVEN = 3  # with trials of uneven length, a `search.parallel` of this many a worker fills them


class Schedule:
    def __init__(
        self,
        folder: Folder,
        manifest: Manifest,
        results: dict[str, Result],
        study: Study,
        burn_ins: BurnIns,
        placement: Placement,
        progress: Progress,
        retry_failed: bool = False,
    ) -> None:
        self.folder, self.manifest, self.results = folder, manifest, results
        self.burn_ins, self.placement, self.progress = burn_ins, placement, progress
        self.config = config = manifest.config
        self.error: AccumError | None = None
        """Why the sweep is not finished although it is exhausted."""
        self._kinds = {kind for result in results.values() if (kind := result.device_kind)}
        self._failures: dict[str, Failure] = {}
        self._recent = deque[str](maxlen=ALIKE)
        board = self.board()
        self._best = board.ranking[0].value if board.ranking else None
        self.later_seeds = board.later_seeds()
        self._may_be_narrow = learns(config)
        self.jobs = Jobs(folder, manifest, results, study, retry_failed, self._note)
        self.jobs.plan()

    def board(self) -> Leaderboard:
        return board_of(self.manifest, self.results)

    @property
    def exhausted(self) -> bool:
        """Whether every job has its result. Work that nothing needs may still be running."""
        return self.jobs.exhausted

    def prepared(self) -> bool:
        """Whether the sweep's own burn-in is there. Raises if it lies under the minimum
        accuracy."""
        accuracy = self.burn_ins.accuracy(self.config.seed)
        if accuracy is not None and self.manifest.accuracy_clean is None:
            check_floor(self.config, accuracy, self.manifest.contents)
            self.manifest.accuracy_clean = accuracy
            self.folder.save_manifest(self.manifest)
            epochs = epochs_of(self.config)
            self.progress.update("burn-in", epochs, epochs, f"accuracy {accuracy:.1f}")
        return accuracy is not None

    def next(self, shared: Any, priority: Priority) -> Task | None:
        """The next task of this priority, or None if all wait for something that is running."""
        if not self.prepared():
            seeds = self.later_seeds if priority is Priority.LIKELY else [self.config.seed]
            return self._burn_in(seeds, shared)
        # A worker that would idle first trains a model that a later stage is sure to need.
        early = priority is Priority.LIKELY and self.jobs.done["trial"] < self.manifest.trials
        if early and (task := self._burn_in(self.later_seeds, shared)):
            return task
        untrained = []
        for job in self.jobs.candidates(priority):
            if (start := self.burn_ins.reference(job.seed)) is not None:
                self.jobs.hand_out(job)
                return Task(job.config(self.config), job, shared, Parcel(start))
            untrained.append(job.seed)
        return self._burn_in(untrained, shared)

    def _burn_in(self, seeds: list[int], shared: Any) -> Task | None:
        for seed in dict.fromkeys(seeds):
            if seed in self.jobs.failed_seeds:
                continue
            if (start := self.burn_ins.claim(seed)) is not None:
                return Task(self.config.updated({"seed": seed}), None, shared, Parcel(start))
        return None

    def note_if_narrow(self) -> None:
        """Call it when a worker finds nothing to run."""
        parallel, trials = parallel_of(self.config), self.manifest.trials
        slots = self.placement.slots
        workers = min(slots, self.config.resources.max_concurrent or slots)
        waits = self._may_be_narrow and self.prepared() and self.jobs.done["trial"] < trials
        if waits and parallel + 1 < min(2 * workers, trials):
            self._may_be_narrow = False
            self.progress.notice(
                f"search.parallel is {parallel}, so at most {parallel + 1} trials run at once, and "
                f"some of the {workers} workers will wait. In a new folder, search.parallel: "
                f"{min(UNEVEN * workers, trials)} would keep them busy, but each trial would be "
                "proposed from fewer results."
            )

    def receive(self, task: Task, report: bytes | Result | Failure, place: Location) -> None:
        """Take in a task's report. After a failure, nothing more comes from that task."""
        if isinstance(report, Failure):
            self._failed(task, report, place)
            return
        self.placement.succeeded(task.name, place)
        if isinstance(report, Result):
            self._note_device(report)
            self.jobs.finish(report)
            return
        seed = task.config.seed
        self.burn_ins.receive(seed, report)
        if seed == self.config.seed and not self.prepared():
            self.progress.update("burn-in", self.burn_ins.epochs_done[seed], epochs_of(self.config))

    def ended(self, task: Task, place: Location | None) -> None:
        """The worker is done with this task, or is gone. With no ``place`` it never began."""
        seed, job = task.config.seed, task.job
        if job is None and self.burn_ins.finished(seed):
            self.burn_ins.release(seed)
        elif job is None or job.key in self.jobs.out:
            self._failed(task, Failure("its worker was lost", fault="lost"), place)

    def put_back(self, task: Task) -> None:
        if task.job:
            self.jobs.put_back(task.job)
        else:
            self.burn_ins.release(task.config.seed)

    def _failed(self, task: Task, failure: Failure, place: Location | None) -> None:
        seed, job, where = task.config.seed, task.job, f" on {place}" if place else ""
        if failure.no_cuda and place:
            if not self.placement.has_computed(place):
                raise InputError(f"on {place}, {failure.message}")
            failure = Failure("CUDA no longer works", fault="device")  # as when a card drops out
        with self.folder.log.open("a", encoding="utf-8", errors="replace") as log:
            log.write(redact(f"{task.name} failed{where}: {failure.message}\n{failure.traceback}"))
        if failure.fault:
            if self.placement.failed(task.name, place):
                lost = failure.fault == "lost"
                what = "was lost" if lost else f"failed ({redact(failure.message)[:120]})"
                self.progress.notice(f"The worker of {task.name}{where} {what}; it runs again.")
                self.put_back(task)
                return
            failure = replace(failure, message=self._last_words(task, failure))
        if job is None:
            self.burn_ins.release(seed)
        if job is None or job.kind != "trial":
            self._give_up(seed, job, failure, where)
            return
        now, worker = time.time(), place.record() if place else {}
        self._failures[job.key], error = failure, redact(failure.message)
        self.jobs.finish(Result(job=job, error=error, started=now, finished=now, worker=worker))

    def _last_words(self, task: Task, failure: Failure) -> str:
        times = f"{self.placement.attempts(task.name)} times"
        lower = what_to_lower(task.config, burn_in=task.job is None)
        if failure.fault == "lost":
            return f"its worker was lost {times}; if it is out of memory, {lower}"
        if failure.fault == "memory":
            return f"it was tried {times} and fits in no device's memory; {lower}"
        return f"its device failed {times}, last with {failure.message}; try `accum doctor`"

    def _note_device(self, result: Result) -> None:
        kind = result.device_kind
        if kind and self._kinds and kind not in self._kinds:
            self.progress.notice(
                f"This folder's earlier results were computed on {', '.join(sorted(self._kinds))}, "
                f"and {result.job.key} on {kind}. The same settings can give other figures there."
            )
        self._kinds.update(filter(None, [kind]))

    def _give_up(self, seed: int, job: Job | None, failure: Failure, where: str) -> None:
        """Nothing is stored, so a resume tries again. The rest of the work goes on till then."""
        if job is None and seed in search_seeds(self.config):
            raise _stop(f"burn-in failed{where}", failure)
        if job is None:
            self.jobs.give_up_seed(seed)
        elif not self.jobs.give_up(job):
            return
        what = f"the {job.kind if job else 'burn-in'} run on seed {seed} failed{where}"
        self.error = self.error or _stop(what, replace(failure, of_input=False))

    def _note(self, result: Result) -> None:
        if (kind := result.job.kind) == "trial":
            self._note_trial(result, self._failures.pop(result.job.key, None))
        elif kind != "winner":
            done = self.jobs.done[kind]
            self.progress.update(kind, done, max(done, self.jobs.totals.get(kind, 0)))

    def _note_trial(self, result: Result, failure: Failure | None) -> None:
        metric = self.config.search.metric
        if point := result.outcome and result.outcome.best(metric):
            value = getattr(point, metric)
            self._best = value if self._best is None else max(self._best, value)
        note = "none feasible yet" if self._best is None else f"best {metric} {self._best:.1f}"
        self.progress.update("trials", self.jobs.done["trial"], self.manifest.trials, note)
        if failure is None:
            self._recent.clear()
            return
        self.progress.notice(f"Trial {result.job.trial} failed: {result.error}")
        self._recent.append(re.sub(r"[-\d.]+", "", failure.message))
        if len(self._recent) == ALIKE and len(set(self._recent)) == 1:
            raise _stop(f"{ALIKE} trials in a row failed alike", failure)
        if self.jobs.done["trial"] == self.manifest.trials and not self.board().complete:
            raise _stop("every trial failed", failure)


def _stop(what: str, failure: Failure) -> AccumError:
    if failure.of_input:
        return InputError(failure.message)
    where = " (the traceback is in sweep.log)" if failure.traceback else ""
    return AccumError(f"{what}: {failure.message}{where}")
