"""Runs a schedule on Ray Tune. One Tuner serves every stage, so that its actors are reused."""

import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from accum.environment import environment
from accum.errors import AccumError
from accum.plugins import describe
from accum.progress import now_and_then
from accum.runtime import internals
from accum.runtime.actors import START_SECONDS, PlainActors
from accum.runtime.capacity import REFRESH_SECONDS, Capacity
from accum.runtime.placement import Placement
from accum.runtime.tasks import Failure, Location, Task
from accum.runtime.worker import run_task
from accum.store.records import Result, Usage

TUNE_SETTINGS = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "100000000",  # the folder resumes a sweep, not Tune's snapshot
    "TUNE_MAX_PENDING_TRIALS_PG": "10000",  # `Capacity` is the limit
    "TUNE_WARN_INSUFFICENT_RESOURCE_THRESHOLD_S": "100000000",
}


class _Leave(BaseException):
    """Ends Tune's loop without its clean-up, which would wait for the running trials."""


class Work(Protocol):
    """Where the tasks come from, and where their reports go."""

    placement: Placement

    @property
    def exhausted(self) -> bool: ...

    def next(self, idle: bool) -> Task | None: ...

    def receive(self, task: Task, report: bytes | Result | Failure, place: Location) -> None: ...

    def ended(self, task: Task, place: Location | None) -> None: ...

    def put_back(self, task: Task) -> None: ...


class ScheduleSearcher(Searcher):
    """Hands the schedule's tasks to Tune, and their reports back to the schedule.

    It keeps the schedule's errors for ``check`` to raise, since Tune would blame a trial for them.
    With ``tidy``, Tune stops its actors before it returns. Otherwise leaving Ray ends them.
    """

    def __init__(
        self, schedule: Work, capacity: Capacity, usage: Usage, tick: Callable[[], None], tidy: bool
    ) -> None:
        super().__init__()
        self.schedule, self.capacity, self.usage = schedule, capacity, usage
        self.tick, self.tidy, self.actors = tick, tidy, PlainActors(capacity)
        self.tasks: dict[str, Task] = {}
        self.places: dict[str, Location] = {}
        """Where each task that has begun is running."""
        self.held: dict[Trial, Location] = {}
        """The trials whose actors ``Dispatcher`` keeps idle."""
        self._ending = set[str]()  # the tasks that have sent their result
        self.error: BaseException | None = None
        self._watch = now_and_then(self._watch_the_queue, REFRESH_SECONDS)
        self._counted, self._warned = time.monotonic(), False

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def suggest(self, trial_id: str) -> Any:
        self.check()
        if self.schedule.exhausted:
            return Searcher.FINISHED
        if not (task := self.catching(self._next)):
            return None
        self.tasks[trial_id] = task
        return {"task": task}

    def _next(self) -> Task | None:
        if len(self.tasks) >= self.capacity.limit():
            return None
        busy = len(self.tasks) - len(self._ending)
        # Only jobs that wait in Ray's queue make an autoscaler add nodes.
        return self.schedule.next(busy < self.capacity.width or self.capacity.can_grow)

    def admits(self, task: Task, place: Location, arriving: bool = False) -> bool:
        """``place`` is that of an idle worker, or of one that is just ``arriving``."""
        placement = self.schedule.placement
        if not placement.admits(task.name, place):
            return False
        idle = [at for at in self.held.values() if placement.admits(task.name, at)]
        # Ray counts a worker's resources as taken long before the worker says where it is.
        known = len(self.places) + len(self.held) + arriving
        has_room = self.capacity.has_room or self.actors.placed > known
        return not placement.is_crowded(place, Counter(self.places.values()), idle, has_room)

    def arrived(self, trial_id: str, place: Location) -> bool:
        """Whether the task may run there. If not, it goes back to the schedule."""
        if trial_id not in self.tasks:
            self.catching(self._spare_a_starting_actor)  # this idle one has come first
            return False
        if self.admits(self.tasks[trial_id], place, arriving=True):
            self.places[trial_id] = place
            return True
        self.catching(lambda: self.schedule.put_back(self._forget(trial_id)))
        return False

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        report = result["report"].take() if "report" in result else None
        if report is None or isinstance(report, Location):
            return
        self.usage.used += result["worked"]
        task, place = self.tasks[trial_id], self.places[trial_id]
        if isinstance(report, Failure):  # its job may be out again before this trial ends
            self._forget(trial_id)
        elif isinstance(report, Result):
            self._ending.add(trial_id)
        self.catching(lambda: self.schedule.receive(task, report, place))
        self.catching(self._spare_a_starting_actor)

    def _spare_a_starting_actor(self) -> None:
        """Tune ends a trial's starting actor if a freed one comes first, so with short stages no
        second worker would ever be ready. The task moves to a new trial instead, which gets the
        freed actor, and the one that is starting joins the idle ones."""
        waiting = [trial_id for trial_id in self.tasks if trial_id not in self.places]
        if waiting and self.actors.only_starting:
            self.schedule.put_back(self._forget(waiting[-1]))

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        if trial_id in self.tasks:
            place, task = self.places.get(trial_id), self._forget(trial_id)
            self.catching(lambda: self.schedule.ended(task, place))

    def _forget(self, trial_id: str) -> Task:
        self.places.pop(trial_id, None)
        self._ending.discard(trial_id)
        (task := self.tasks.pop(trial_id)).start.take()
        return task

    def _step(self) -> None:
        capacity, placement, now = self.capacity, self.schedule.placement, time.monotonic()
        capacity.limit()
        placement.gpus, placement.slots = capacity.gpus, capacity.slots
        self.usage.offered += (now - self._counted) * capacity.width
        self._counted = now
        # Tune never hears of an idle actor that went with its node.
        stranded = sum(at.node not in capacity.gpus for at in self.held.values())
        self.actors.most = min(capacity.slots + stranded, capacity.width + len(self.held))
        self._watch()
        self.tick()

    def _watch_the_queue(self) -> None:
        self.actors.show_demand()
        capacity, waited, running = self.capacity, self.actors.longest_wait(), len(self.places)
        if waited <= capacity.wanted.patience:
            self._warned = self._warned and waited > 0
        elif running < min(capacity.width, len(self.tasks)) and not self._warned:
            self._warned = True
            capacity.progress.notice(
                f"Jobs have waited {waited:.0f} s for a worker, with {running} running where the "
                f"cluster should hold {capacity.width}. Ray reports {capacity.taken()} as taken. "
                "If nobody else uses them, restart the nodes that hold them; `ray status -v` "
                "shows which."
            )

    def check(self) -> None:
        self.catching(self._step)
        if self.error or (self.schedule.exhausted and not self.tidy):
            raise RuntimeError("the sweep stops") if self.tidy else _Leave

    def catching(self, action: Callable[[], Any]) -> Any:
        try:
            return None if self.error else action()
        except (Exception, KeyboardInterrupt) as error:
            self.error = error
            return None


class Dispatcher(FIFOScheduler):
    """Says which trial gets a free actor, and which actors are kept idle.

    A trial that has lost its task, or is turned away from a GPU, is never told to go on. It keeps
    its actor, so that Ray cannot offer that place again, until a job that may run there needs it.
    """

    def __init__(self, searcher: ScheduleSearcher) -> None:
        super().__init__()
        self.searcher = searcher
        self._since: dict[Trial, float] = {}
        self._held = searcher.held
        self._last_busy, self._freed = time.monotonic(), False

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._since[trial] = time.monotonic()

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        internals.drop_references(tune_controller, trial)
        place = result["report"].content if "report" in result else None
        if isinstance(place, Location) and not self.searcher.arrived(trial.trial_id, place):
            self._held[trial] = place
            return self.NOOP
        return self.CONTINUE

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._freed = True

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        """Tune gives a freed actor to the chosen trial, and ends the one that was starting for it.
        So a trial that has none goes first, or no second actor would ever finish starting."""
        self._since = {t: since for t, since in self._since.items() if t.status == Trial.PENDING}
        self.searcher.catching(self._end_stall)
        now = time.monotonic()

        def has_one_coming(trial: Trial) -> bool:
            recent = now - self._since[trial] < START_SECONDS
            return recent and internals.has_actor(tune_controller, trial)

        waiting = sorted(
            (t for t in self._since if t.trial_id in self.searcher.tasks), key=has_one_coming
        )
        first = self._retried(waiting) if self._freed else self._take_over(tune_controller, waiting)
        self._freed = False
        return first or next(iter(waiting), None)

    def _retried(self, waiting: list[Trial]) -> Trial | None:
        """A job that has failed somewhere has fewer places to go than a new one."""
        tasks, placement = self.searcher.tasks, self.searcher.schedule.placement
        return next((t for t in waiting if placement.attempts(tasks[t.trial_id].name)), None)

    def _take_over(self, tune_controller: Any, waiting: list[Trial]) -> Trial | None:
        """Tune gives the actor of a stopped trial to the chosen one."""
        searcher = self.searcher
        for held, place in list(self._held.items()):
            if searcher.schedule.exhausted:
                del self._held[held]
                tune_controller.stop_trial(held)
            elif place.node in searcher.schedule.placement.gpus:  # or its actor went with its node
                for trial in waiting:
                    if searcher.admits(searcher.tasks[trial.trial_id], place):
                        del self._held[held]
                        tune_controller.stop_trial(held)
                        return trial
        return None

    def _end_stall(self) -> None:
        """Other GPUs may be busy with other users' work, or lack a CPU that a held trial has."""
        placement, capacity = self.searcher.schedule.placement, self.searcher.capacity
        held = [place for place in self._held.values() if place.node in placement.gpus]
        if self.searcher.places or not held:
            self._last_busy = time.monotonic()
        idle = time.monotonic() - self._last_busy
        if idle > START_SECONDS:
            placement.settle()
        retired = [place for place in held if place in placement.retired]
        if idle > capacity.wanted.patience and len(retired) >= capacity.slots > 0:
            names = ", ".join(sorted(set(map(str, retired))))
            raise AccumError(
                f"only GPUs that keep failing are left to take work: {names}. Finished trials are "
                "safe; take them out of the cluster, and run the same command again"
            )


class _Checker(tune.Callback):
    def __init__(self, searcher: ScheduleSearcher) -> None:
        self.searcher = searcher

    def on_step_begin(self, iteration: int, trials: list[Any], **info: Any) -> None:
        self.searcher.check()


def run_on_tune(searcher: ScheduleSearcher, scratch: Path) -> None:
    tuner = tune.Tuner(
        run_task,  # `PlainActors` gives it its CPUs and its GPU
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
        with environment(TUNE_SETTINGS), internals.tune_with(searcher.actors):
            tuner.fit()
    except _Leave:
        pass
    except Exception as error:
        searcher.catching(searcher.tick)
        if not searcher.error:
            raise AccumError(f"Ray Tune failed: {describe(error.__cause__ or error)}") from error
    finally:
        searcher.actors.clear()
    if searcher.error:
        raise searcher.error
