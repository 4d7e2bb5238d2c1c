"""Tune's scheduler: which trial gets a free actor, and which actors are kept idle."""

import time
from typing import TYPE_CHECKING, Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from accum.errors import AccumError
from accum.runtime.tasks import Location

if TYPE_CHECKING:
    from accum.runtime.tuning import ScheduleSearcher

START_SECONDS = 60  # a trial that waits longer has no actor coming


class Dispatcher(FIFOScheduler):
    """A trial that is turned away from a GPU is never told to go on. It holds that share of the
    GPU, which keeps Ray from offering it again, until a job that may run there wants its actor."""

    def __init__(self, searcher: "ScheduleSearcher") -> None:
        super().__init__()
        self.searcher = searcher
        self._since: dict[Trial, float] = {}
        self._held: dict[Trial, Location] = {}
        self._last_busy, self._freed = time.monotonic(), False

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._since[trial] = time.monotonic()

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        place = result["report"].content if "report" in result else None
        if isinstance(place, Location) and not self.searcher.arrived(trial.trial_id, place):
            self._held[trial] = place
            return self.NOOP
        return self.CONTINUE

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        self._freed = True

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        self._since = {t: since for t, since in self._since.items() if t.status == Trial.PENDING}
        self.searcher.guarded(self._end_stall)
        first = self._retried() if self._freed else self._take_over(tune_controller)
        self._freed = False
        return first or self._newest()

    def _retried(self) -> Trial | None:
        """A job that has failed somewhere has fewer places to go than a new one."""
        tasks, placement = self.searcher.tasks, self.searcher.schedule.placement
        waiting = (trial for trial in self._since if trial.trial_id in tasks)
        return next((t for t in waiting if placement.attempts(tasks[t.trial_id].name)), None)

    def _take_over(self, tune_controller: Any) -> Trial | None:
        """Tune gives the actor of a stopped trial to the chosen one."""
        schedule, tasks = self.searcher.schedule, self.searcher.tasks
        for held, place in list(self._held.items()):
            if schedule.exhausted:
                del self._held[held]
                tune_controller.stop_trial(held)
            elif place.node not in schedule.placement.gpus:  # its actor went with its node
                continue
            else:
                for trial in self._since:
                    task = tasks.get(trial.trial_id)
                    if task and schedule.placement.admits(task.name, place):
                        del self._held[held]
                        tune_controller.stop_trial(held)
                        return trial
        return None

    def _newest(self) -> Trial | None:
        """Tune gives a freed actor to the chosen trial, and ends the one that was starting for it.
        Oldest first, no second actor would ever finish starting while trials are short."""
        overdue = (
            t for t, since in self._since.items() if time.monotonic() - since > START_SECONDS
        )
        return next(overdue, None) or next(reversed(self._since), None)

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
