"""Runs a schedule on Ray Tune. One Tuner serves every stage, so that its actors are reused."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from ray import tune
from ray.tune.search import Searcher

from accum.config.search import ResourcesConfig
from accum.environment import environment
from accum.errors import AccumError
from accum.plugins import describe
from accum.runtime.capacity import Capacity
from accum.runtime.dispatch import Dispatcher
from accum.runtime.tasks import Failure, Location, Task, Work
from accum.runtime.worker import accum_trial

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
        schedule: Work,
        capacity: Capacity,
        shared: Any,
        tick: Callable[[], None],
        tidy: bool,
    ) -> None:
        super().__init__()
        self.schedule, self.capacity, self.shared = schedule, capacity, shared
        self.tick, self.tidy = tick, tidy
        self.tasks: dict[str, Task] = {}
        self.places: dict[str, Location] = {}
        """Of the tasks that have begun."""
        self.error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def suggest(self, trial_id: str) -> Any:
        self.check()
        if self.schedule.exhausted:
            return Searcher.FINISHED
        task = self.guarded(self._next)
        if task is None:
            return None
        self.tasks[trial_id] = task
        return {"task": task}

    def _next(self) -> Task | None:
        return self.schedule.next(self.shared) if len(self.tasks) < self.capacity.limit() else None

    def arrived(self, trial_id: str, place: Location) -> bool:
        """Whether the task may run there. If not, it goes back to the schedule."""
        if self.schedule.placement.admits(self.tasks[trial_id].name, place):
            self.places[trial_id] = place
            return True
        self.guarded(lambda: self.schedule.put_back(self.tasks.pop(trial_id)))
        return False

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        report = result["report"].take() if "report" in result else None
        if report is None or isinstance(report, Location):
            return
        task, place = self.tasks[trial_id], self.places[trial_id]
        if isinstance(report, Failure):  # its job may be out again before this trial ends
            del self.tasks[trial_id], self.places[trial_id]
        self.guarded(lambda: self.schedule.receive(task, report, place))

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        if task := self.tasks.pop(trial_id, None):
            place = self.places.pop(trial_id, None)
            self.guarded(lambda: self.schedule.ended(task, place))

    def check(self) -> None:
        self.guarded(self.tick)
        if self.error or (self.schedule.exhausted and not self.tidy):
            raise RuntimeError("the sweep stops") if self.tidy else _Leave

    def guarded(self, action: Callable[[], Any]) -> Any:
        try:
            return None if self.error else action()
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
            return None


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
            scheduler=Dispatcher(searcher),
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
        searcher.guarded(searcher.tick)
        if not searcher.error:
            raise AccumError(f"Ray Tune failed: {describe(error.__cause__ or error)}") from error
    if searcher.error:
        raise searcher.error
