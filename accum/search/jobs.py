"""The jobs that a sweep needs, and those that may run before it is known whether it needs them.

A job that runs ahead changes nothing. Its result is set aside, and enters the folder's results
only when the sweep comes to need that job. So what a sweep reports does not depend on how many
workers were free to run ahead.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto

from accum.config.space import trial_count
from accum.evaluation.breaks import repeats_of
from accum.evaluation.procedure.boards import board_of
from accum.search.study import Study
from accum.search.trials import Trials
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Result


class Priority(Enum):
    """The most urgent comes first."""

    VERDICT = auto()
    LIKELY = auto()
    """The job is not yet known to be needed."""
    DETAIL = auto()
    """The job is needed, but an audit's outcome is known without it."""
    UNLIKELY = auto()
    """It is a later trial while an earlier one is about to end the search, or a possible detail."""


class Jobs:
    """It adds to ``results`` and to the folder, and calls ``on_result`` with each addition."""

    def __init__(
        self,
        folder: Folder,
        manifest: Manifest,
        results: dict[str, Result],
        study: Study,
        retry_failed: bool,
        on_result: Callable[[Result], None],
    ) -> None:
        self._folder, self._manifest, self._results, self._study = folder, manifest, results, study
        self._config, self._on_result = manifest.config, on_result
        self.queue: dict[str, Job] = {}
        """By key, the jobs that are needed and have not been handed out."""
        self.out: dict[str, Job] = {}
        self._running_ahead, self._set_aside = set[str](), dict[str, Result]()
        self._given_up, self._failed_ahead, self.failed_seeds = set[str](), set[str](), set[int]()
        self._details, self._likely, self._racing = set[str](), list[Job](), False
        trials = [result for result in results.values() if result.job.kind == "trial"]
        # A failure stays on disk until its trial has a new result.
        for result in (result for result in trials if retry_failed and not result.outcome):
            del results[result.job.key]
        self.done = Counter[str](result.job.kind for result in results.values())
        self.totals = dict[str, int]()
        """How many jobs of each kind are known to be needed."""
        begun = study.resume(results) | {result.job.trial: result.job for result in trials}
        self._trials = Trials(self._config, results, begun)
        for job in self._trials.up_to(max(study.size, max(begun, default=-1) + 1)):
            self._begin(job)
        # Only now, so that `on_result` is not called before this object exists.
        self._set_aside = folder.results_ahead()
        manifest.trials = max(trial_count(self._config), study.size)
        self.totals["repeat"] = manifest.trials * (self._config.search.repeats - 1)

    @property
    def exhausted(self) -> bool:
        """Whether nothing that is needed is left. A job that runs ahead may still be out."""
        waiting = self.queue or self.out.keys() - self._running_ahead
        return not waiting and self._study.size >= self._manifest.trials

    @property
    def only_details_left(self) -> bool:
        needed = {*self.queue, *self.out, *self._given_up} - self._running_ahead
        searched = self._study.size >= self._manifest.trials and not self.failed_seeds
        return searched and bool(needed) and needed <= self._details

    def candidates(self, priority: Priority) -> Iterator[Job]:
        """The jobs that could start now, in order. A trial is proposed only once it is reached."""
        if priority in (Priority.LIKELY, Priority.UNLIKELY):
            known = {*self._results, *self._set_aside, *self.out, *self.queue, *self._failed_ahead}
            yield from (job for job in self._ahead(priority) if job.key not in known)
            return
        yield from self.queued(priority)
        in_any_order = priority is Priority.VERDICT and not self._config.search.stops_early
        while in_any_order and (job := self._next_trial()):
            self._begin(job)
            if job.key in self.queue:
                yield job
                return
            self.plan()

    def queued(self, priority: Priority) -> list[Job]:
        wanted = priority is Priority.DETAIL
        return [job for key, job in self.queue.items() if (key in self._details) == wanted]

    def hand_out(self, job: Job) -> None:
        if not self.queue.pop(job.key, None):
            self._running_ahead.add(job.key)
        self.out[job.key] = job

    def put_back(self, job: Job) -> None:
        if self._take_in(job):
            self.queue = {job.key: job} | self.queue

    def finish(self, result: Result) -> None:
        if self._take_in(result.job):
            self._record(result)
            if result.job.kind != "repeat":
                self.plan()
        else:
            self._set_aside[result.job.key] = result
            if result.outcome:
                self._folder.save_ahead(result)

    def give_up(self, job: Job) -> bool:
        """Return whether the job was needed. One that ran ahead gets another try if it ever is."""
        needed = self._take_in(job)
        (self._given_up if needed else self._failed_ahead).add(job.key)
        return needed

    def give_up_seed(self, seed: int) -> None:
        self.failed_seeds.add(seed)
        self.queue = {key: job for key, job in self.queue.items() if job.seed != seed}

    def plan(self) -> None:
        """Queue what the results so far call for."""
        while self._config.search.stops_early or self._study.size >= self._manifest.trials:
            known = len(self._results)
            self._plan_once()
            if len(self._results) == known:  # or one that was set aside has been added
                return

    def _plan_once(self) -> None:
        manifest, board = self._manifest, board_of(self._manifest, self._results)
        if board.early_winner and manifest.trials > self._study.size:
            manifest.trials = self._study.size
            self._folder.save_manifest(manifest)
            board = board_of(manifest, self._results)
        jobs = board.follow_ups()
        self._details, self._likely = {job.key for job in board.details()}, board.likely_next()
        self.totals |= Counter(job.kind for job in jobs)
        for kind in {job.kind for job in jobs}:
            self.done[kind] = sum(job.key in self._results for job in jobs if job.kind == kind)
        self._need(job for job in jobs if job.seed not in self.failed_seeds)
        # Any trial may end the search, so the next one is needed only once all others have not.
        self._racing = board.is_racing
        decided = len(board.trials) == self._study.size and not self._racing
        if decided and (job := self._next_trial()):
            self._begin(job)

    def _next_trial(self) -> Job | None:
        number = self._study.size
        return self._trials.get(number) if number < self._manifest.trials else None

    def _ahead(self, priority: Priority) -> Iterator[Job]:
        if priority is Priority.UNLIKELY or not self.only_details_left:
            yield from self._likely
        if self._config.search.stops_early and self._racing == (priority is Priority.UNLIKELY):
            for number in range(self._study.size, self._manifest.trials):
                if not (job := self._trials.get(number)):
                    return
                yield job

    def _begin(self, trial: Job) -> None:
        self._study.start(trial)
        if result := self._results.get(trial.key):
            self._study.tell(result)
        else:
            self._need([trial])

    def _need(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            early = self._set_aside.pop(job.key, None)
            if early and early.job == job:
                self._record(early)
            elif job.key in self.out:
                self._running_ahead.discard(job.key)
            elif job.key not in self._results and job.key not in self._given_up:
                self.queue.setdefault(job.key, job)

    def _take_in(self, job: Job) -> bool:
        """Note that the job is no longer out, and return whether it is needed."""
        del self.out[job.key]
        needed = job.key not in self._running_ahead
        self._running_ahead.discard(job.key)
        return needed

    def _record(self, result: Result) -> None:
        job = result.job
        self._folder.save_result(result)
        self._results[job.key] = result
        self.done[job.kind] += 1
        if job.kind == "trial":
            self._study.tell(result)
            self._need(repeats_of(job, self._config) if result.outcome else ())
        self._on_result(result)
