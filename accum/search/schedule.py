"""Which job runs next, and what is done with its result. Ray Tune only carries the work."""

import re
import time
from collections import Counter, deque
from dataclasses import replace
from typing import Any

from accum.config.space import trial_count
from accum.errors import AccumError, InputError
from accum.evaluation.breaks import fresh_seeds, repeat_seeds, repeats_of
from accum.evaluation.procedure.audit import board_of
from accum.evaluation.procedure.sweep import Leaderboard
from accum.models.burn_in import epochs_of
from accum.models.devices import what_to_lower
from accum.progress import Progress
from accum.redaction import redact
from accum.runtime.burn_ins import BurnIns
from accum.runtime.placement import Placement
from accum.runtime.tasks import Failure, Location, Parcel, Task
from accum.search.study import Study
from accum.simulation.pipeline import check_floor
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Result

STARTUP = 6
ALIKE = 5  # failures in a row that stop the sweep


def first_wave(trials: int) -> int:
    """The most trials that start with no result to learn from, however wide the cluster."""
    return max(4, trials // 2)


def startup_trials(trials: int) -> int:
    """The results that TPE waits for."""
    return min(first_wave(trials) - 1, STARTUP)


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
        self.study, self.burn_ins, self.progress = study, burn_ins, progress
        self.config = config = manifest.config
        trials = {r.job.trial: r for r in results.values() if r.job.kind == "trial"}
        # A failure stays on disk until its trial has a new result.
        again = {n for n, result in trials.items() if retry_failed and not result.outcome}
        self._queue = deque(study.catch_up(trials, again))
        for number in again:
            del results[trials[number].job.key]
        manifest.trials = max(trial_count(config), study.size)
        search = config.search
        self._learns = search.sampler != "grid" and any(case.space for case in search.all_cases)
        self._out: dict[str, Job] = {}
        self._done = Counter[str](result.job.kind for result in results.values())
        self._totals = {"repeat": manifest.trials * (config.search.repeats - 1)}
        self._given_up, self._failed_seeds = set[str](), set[int]()
        self.error: AccumError | None = None
        """Why the sweep is not finished although it is exhausted."""
        self.placement = placement
        self._kinds = {kind for result in results.values() if (kind := result.device_kind)}
        self._recent = deque[str](maxlen=ALIKE)
        ranking = self.board().ranking
        self._best = getattr(ranking[0].point, config.search.metric) if ranking else None
        self._later_seeds = [
            *repeat_seeds(config),
            *fresh_seeds(config, "race"),
            *fresh_seeds(config, "confirmation"),
        ]
        self._plan_follow_ups()

    def board(self) -> Leaderboard:
        return board_of(self.manifest, self.results)

    @property
    def exhausted(self) -> bool:
        """Whether every job has its result. A burn-in that nothing needs may still be running."""
        return not (self._queue or self._out) and self.study.size >= self.manifest.trials

    @property
    def left(self) -> int:
        """About how many jobs are still to run, at most."""
        search, board = self.config.search, self.board()
        jobs = max(0, self.manifest.trials - len(board.trials))
        jobs += len(board.missing(board.follow_ups()))
        if not board.winner:
            jobs += search.confirm + 1 + (0 if board.race else search.leaders * search.race_seeds)
        return jobs + (search.confirm if search.fewest_clients and not board.confirmed else 0)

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

    def next(self, shared: Any) -> Task | None:
        """The next task, or None if all that is left waits for something that is running."""
        if self.prepared() and (job := self._next_job()):
            if (start := self.burn_ins.reference(job.seed)) is not None:
                self._out[job.key] = job
                return Task(job.config(self.config), job, shared, Parcel(start))
            self._queue.appendleft(job)
        # A worker that would idle trains a model that a later stage will need.
        ahead = self._later_seeds if self._done["trial"] < self.manifest.trials else []
        for seed in dict.fromkeys([self.config.seed, *(job.seed for job in self._queue), *ahead]):
            if seed not in self._failed_seeds and (start := self.burn_ins.claim(seed)) is not None:
                return Task(self.config.updated({"seed": seed}), None, shared, Parcel(start))
        return None

    def receive(self, task: Task, report: bytes | Result | Failure, place: Location) -> None:
        """Take in a task's report. After a failure, nothing more comes from that task."""
        if isinstance(report, Failure):
            self._failed(task, report, place)
            return
        self.placement.succeeded(task.name, place)
        if isinstance(report, Result):
            self._note_device(report)
            self._finish(report)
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
        elif job is None or job.key in self._out:
            self._failed(task, Failure("its worker was lost", fault="lost"), place)

    def put_back(self, task: Task) -> None:
        if task.job:
            self._queue.appendleft(self._out.pop(task.job.key))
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
        error = redact(failure.message)
        self._finish(
            Result(job=job, error=error, started=now, finished=now, worker=worker), failure
        )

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
        if job is None and seed == self.config.seed:
            raise _stop(f"burn-in failed{where}", failure)
        if job:
            self._given_up.add(self._out.pop(job.key).key)
        else:
            self._failed_seeds.add(seed)
            self._queue = deque(job for job in self._queue if job.seed != seed)
        what = f"the {job.kind if job else 'burn-in'} run on seed {seed} failed{where}"
        self.error = self.error or _stop(what, replace(failure, of_input=False))

    def _next_job(self) -> Job | None:
        for job in self._queue:
            if self.burn_ins.finished(job.seed):
                self._queue.remove(job)
                return job
        return self.study.ask() if self._may_ask() else None

    def _may_ask(self) -> bool:
        asked, done, total = self.study.size, self._done["trial"], self.manifest.trials
        if any(job.kind == "race" for job in (*self._queue, *self._out.values())):
            return False  # a trial has reached `search.stop_at`, and may end the search
        # The first cases may make the later ones needless, so a small machine takes them in turn.
        in_turn = self.config.search.stop_at and asked < len(self.config.search.cases)
        if in_turn and asked - done > self.placement.slots // 4:
            return False
        if asked >= total or not self._learns:
            return asked < total
        waiting = asked if done < startup_trials(total) else asked - done
        return waiting < first_wave(total)

    def _finish(self, result: Result, failure: Failure | None = None) -> None:
        job = result.job
        self.folder.save_result(result)
        self.results[job.key] = result
        del self._out[job.key]
        self._done[job.kind] += 1
        if job.kind == "trial":
            self.study.tell(result)
            self._queue.extend(repeats_of(job, self.config) if result.outcome else ())
            self._note_trial(result, failure)
        elif job.kind != "winner":
            total = max(self._done[job.kind], self._totals.get(job.kind, 0))
            self.progress.update(job.kind, self._done[job.kind], total)
        if job.kind != "repeat":
            self._plan_follow_ups()

    def _note_trial(self, result: Result, failure: Failure | None) -> None:
        metric = self.config.search.metric
        if point := result.outcome and result.outcome.best(metric):
            value = getattr(point, metric)
            self._best = value if self._best is None else max(self._best, value)
        note = "none feasible yet" if self._best is None else f"best {metric} {self._best:.1f}"
        self.progress.update("trials", self._done["trial"], self.manifest.trials, note)
        if failure is None:
            self._recent.clear()
            return
        self.progress.notice(f"Trial {result.job.trial} failed: {result.error}")
        self._recent.append(re.sub(r"[-\d.]+", "", failure.message))
        if len(self._recent) == ALIKE and len(set(self._recent)) == 1:
            raise _stop(f"{ALIKE} trials in a row failed alike", failure)
        if self._done["trial"] == self.manifest.trials and not self.board().complete:
            raise _stop("every trial failed", failure)

    def _plan_follow_ups(self) -> None:
        if self._done["trial"] < self.manifest.trials and not self.config.search.stop_at:
            return
        board = self.board()
        if board.early_winner and self.manifest.trials > self.study.size:
            self.manifest.trials = self.study.size
            self.folder.save_manifest(self.manifest)
            board = self.board()
        jobs, known = (
            board.follow_ups(),
            {*self._out, *self._given_up, *(job.key for job in self._queue)},
        )
        self._queue.extend(
            job
            for job in board.missing(jobs)
            if job.key not in known and job.seed not in self._failed_seeds
        )
        self._totals = dict(Counter(job.kind for job in jobs))
        for kind, total in self._totals.items():
            self._done[kind] = total - sum(job.kind == kind for job in board.missing(jobs))


def _stop(what: str, failure: Failure) -> AccumError:
    if failure.of_input:
        return InputError(failure.message)
    where = " (the traceback is in sweep.log)" if failure.traceback else ""
    return AccumError(f"{what}: {failure.message}{where}")
