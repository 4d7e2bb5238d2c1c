"""Runs the jobs of one sweep, or of several side by side, on one Ray."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import ray

from accum.config.search import ResourcesConfig
from accum.data.dataset import Dataset
from accum.errors import AccumError, Interrupted
from accum.plugins import Sources
from accum.progress import Progress
from accum.runtime.burn_ins import BurnIns
from accum.runtime.capacity import Capacity
from accum.runtime.connection import connected
from accum.runtime.placement import Placement
from accum.runtime.tasks import Failure, Location, Task
from accum.runtime.tuning import ScheduleSearcher, run_on_tune
from accum.search.jobs import Priority
from accum.search.schedule import Schedule
from accum.search.study import Study, open_storage
from accum.signals import Signals
from accum.store.folder import Folder
from accum.store.records import Manifest, Result, Usage

OnEnd = Callable[[str, AccumError | None], None]


class Driver(ExitStack):
    """Its sweeps share their data, their burn-ins and what is known of the cluster's GPUs.

    A sweep that fails ends alone. ``on_end`` hears of each end, and ``on_settled`` of a sweep that
    has only details left. Both may add more sweeps.
    """

    def __init__(
        self,
        data: Dataset,
        progress: Progress,
        on_end: OnEnd,
        on_settled: Callable[[str], None] = lambda name: None,
    ) -> None:
        super().__init__()
        self.settled, self._on_settled = set[str](), on_settled
        self.data, self.progress, self.placement = data, progress, Placement(progress)
        self.open: dict[str, Schedule] = {}
        self._closed: dict[str, Schedule] = {}
        self._out, self._on_end = Counter[str](), on_end
        self._burn_ins: BurnIns | None = None
        self._shared: Any = None

    def add(
        self,
        name: str,
        folder: Folder,
        manifest: Manifest,
        results: dict[str, Result],
        storage_url: str | None,
        progress: Progress,
        retry_failed: bool,
    ) -> None:
        """Schedule every job that has no result. It adds to ``results`` and to the folder."""
        config, storage = manifest.config, open_storage(folder, storage_url)
        self.callback(storage.engine.dispose)
        if self._burn_ins is None:
            self._burn_ins = self.enter_context(closing(BurnIns(config, self.data, folder)))
        else:
            self._burn_ins.copy_to(folder)
        study = Study(manifest, storage)
        schedule = Schedule(
            folder, manifest, results, study, self._burn_ins, self.placement, progress, retry_failed
        )
        folder.save_manifest(manifest)
        schedule.prepared()
        self.open[name] = schedule

    def run(
        self,
        sources: Sources,
        resources: ResourcesConfig,
        address: str | None,
        signals: Signals,
        usage: Usage,
        on_tick: Callable[[], None],
    ) -> None:
        """Until every sweep has ended. ``sources`` are the user's modules, for the workers. The
        workers' time is added to ``usage``."""

        def tick() -> None:
            signals.check()
            self._settle()
            on_tick()

        if self.exhausted:
            return
        try:
            with connected(address) as connection, signals.deferred():
                signals.install()
                capacity = Capacity(resources, not connection.private, self.progress)
                self._shared = ray.put((self.data, sources))
                searcher = ScheduleSearcher(self, capacity, usage, tick, connection.borrowed)
                run_on_tune(searcher, connection.scratch)
        except SystemExit as exit:  # Ray's own handler of SIGTERM, while it starts
            signals.install()
            signals.received = exit.code if isinstance(exit.code, int) else 15
            raise Interrupted(signals.received) from None

    @property
    def exhausted(self) -> bool:
        self._settle()
        return not self.open

    def next(self, idle: bool) -> Task | None:
        """The most urgent task, from the sweep with the least work out. Unless a worker is
        ``idle``, the task will wait in Tune's queue, where it must not delay a verdict."""
        idle = idle or self.open.keys() <= self.settled
        for priority in Priority if idle else [Priority.VERDICT]:
            ask = partial(Schedule.next, shared=self._shared, priority=priority)
            for name in sorted(self.open, key=self._out.__getitem__):
                if task := self._guarded(name, ask):
                    self._out[name] += 1
                    return replace(task, sweep=name)
        if idle and len(self.open) == 1 and not self._closed:  # several sweeps fill a cluster
            self._guarded(next(iter(self.open)), Schedule.note_if_narrow)
        return None

    def receive(self, task: Task, report: bytes | Result | Failure, place: Location) -> None:
        self._out[task.sweep] -= isinstance(report, Failure)
        self._hand(task, lambda schedule: schedule.receive(task, report, place))

    def ended(self, task: Task, place: Location | None) -> None:
        self._out[task.sweep] -= 1
        self._hand(task, lambda schedule: schedule.ended(task, place))

    def put_back(self, task: Task) -> None:
        self._out[task.sweep] -= 1
        self._hand(task, lambda schedule: schedule.put_back(task))

    def _settle(self) -> None:
        while ended := [name for name, schedule in self.open.items() if schedule.exhausted]:
            schedule = self.open[ended[0]]
            self._end(ended[0], None if schedule.board().finished else schedule.error)
        for name, schedule in list(self.open.items()):
            if name not in self.settled and schedule.jobs.only_details_left:
                self.settled.add(name)
                self._on_settled(name)

    def _hand(self, task: Task, action: Callable[[Schedule], None]) -> None:
        if task.sweep in self.open:
            self._guarded(task.sweep, action)
        elif task.job is None:  # other sweeps wait for this burn-in
            action(self._closed[task.sweep])

    def _guarded(self, name: str, action: Callable[[Schedule], Any]) -> Any:
        try:
            return action(self.open[name])
        except AccumError as error:
            self._end(name, error)
            return None

    def _end(self, name: str, error: AccumError | None) -> None:
        self._closed[name] = self.open.pop(name)
        if not error:
            self._closed[name].folder.discard_ahead()
        self._on_end(name, error)
