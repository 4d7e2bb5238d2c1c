"""Runs a schedule on Ray Tune. One Tuner serves every stage, so that its actors are reused."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from accum.config.search import ResourcesConfig
from accum.environment import environment
from accum.errors import AccumError
from accum.plugins import describe
from accum.search.capacity import Capacity
from accum.search.schedule import Schedule
from accum.search.tasks import Task
from accum.search.trainable import accum_trial

START_SECONDS = 60  # a trial that waits longer has no actor coming
TUNE_SETTINGS = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "100000000",  # the folder resumes a sweep, not Tune's snapshot
    "TUNE_MAX_PENDING_TRIALS_PG": "10000",  # `Capacity` is the limit
    "TUNE_WARN_INSUFFICENT_RESOURCE_THRESHOLD_S": "100000000",
}


class _Leave(BaseException):
    """Passes through Tune without its clean-up, which waits for running trials."""


class ScheduleSearcher(Searcher):
    """Keeps errors for ``check`` to raise, since Tune would take them for a trial's.

    With ``tidy``, Tune stops its actors before it returns. Otherwise leaving Ray ends them.
    """

    def __init__(
        self,
        schedule: Schedule,
        capacity: Capacity,
        shared: Any,
        tick: Callable[[], None],
        tidy: bool,
    ) -> None:
        super().__init__()
        self.schedule, self.capacity, self.shared = schedule, capacity, shared
        self.tick, self.tidy = tick, tidy
        self.tasks: dict[str, Task] = {}
        self.error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def suggest(self, trial_id: str) -> Any:
        self.check()
        if self.schedule.exhausted:
            return Searcher.FINISHED
        task = self._guarded(self._next)
        if task is None:
            return None
        self.tasks[trial_id] = task
        return {"task": task}

    def _next(self) -> Task | None:
        return self.schedule.next(self.shared) if len(self.tasks) < self.capacity.limit() else None

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        if "report" in result and (report := result["report"].take()):
            self._guarded(lambda: self.schedule.receive(self.tasks[trial_id], report))

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        if task := self.tasks.pop(trial_id, None):
            self._guarded(lambda: self.schedule.ended(task))

    def check(self) -> None:
        self._guarded(self.tick)
        if self.error or (self.schedule.exhausted and not self.tidy):
            raise RuntimeError("the sweep stops") if self.tidy else _Leave

    def _guarded(self, action: Callable[[], Any]) -> Any:
        try:
            return None if self.error else action()
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
            return None


class _NewestFirst(FIFOScheduler):
    """Tune gives a freed actor to the chosen trial, and ends the actor that was starting for it.

    Oldest first, no second actor would ever finish starting while trials are short.
    """

    def __init__(self) -> None:
        super().__init__()
        self._since: dict[Trial, float] = {}

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._since[trial] = time.monotonic()

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        self._since = {t: since for t, since in self._since.items() if t.status == Trial.PENDING}
        overdue = (
            t for t, since in self._since.items() if time.monotonic() - since > START_SECONDS
        )
        return next(overdue, None) or next(reversed(self._since), None)


class _Checker(tune.Callback):
    def __init__(self, searcher: ScheduleSearcher) -> None:
        self.searcher = searcher

    def on_step_begin(self, iteration: int, trials: list[Any], **info: Any) -> None:
        self.searcher.check()


def run_on_tune(searcher: ScheduleSearcher, resources: ResourcesConfig, scratch: Path) -> None:
    tuner = tune.Tuner(
        tune.with_resources(accum_trial, {"cpu": resources.cpus, "gpu": resources.gpus}),
        tune_config=tune.TuneConfig(
            search_alg=searcher,
            scheduler=_NewestFirst(),
            num_samples=-1,
            reuse_actors=True,
            trial_dirname_creator=lambda trial: trial.trial_id,
        ),
        run_config=tune.RunConfig(
            name=scratch.name, storage_path=str(scratch), verbose=0, callbacks=[_Checker(searcher)]
        ),
    )
    try:
        # To count its users' callbacks Tune would import MLflow, whose telemetry starts at import.
        with environment(TUNE_SETTINGS), mock.patch("ray.air._internal.usage.tag_callbacks"):
            tuner.fit()
    except _Leave:
        pass
    except Exception as error:
        searcher._guarded(searcher.tick)
        if not searcher.error:
            raise AccumError(f"Ray Tune failed: {describe(error.__cause__ or error)}") from error
    if searcher.error:
        raise searcher.error
