"""Runs the jobs of one sweep, or of several, on Ray."""

from collections.abc import Callable
from contextlib import ExitStack, closing

import ray

from accum.config.search import ResourcesConfig
from accum.config.space import trial_count
from accum.data.images import Dataset
from accum.errors import Interrupted
from accum.progress import Progress
from accum.search.burn_ins import BurnIns
from accum.search.capacity import Capacity
from accum.search.connection import connected
from accum.search.placement import Placement
from accum.search.schedule import Schedule, startup_trials
from accum.search.study import Study, open_storage
from accum.search.tasks import Work
from accum.search.tuning import ScheduleSearcher, run_on_tune
from accum.signals import Signals
from accum.tracking.folder import Folder
from accum.tracking.records import Manifest, Result


class Driver(ExitStack):
    """Its sweeps share their data, their burn-ins and what is known of the cluster's GPUs."""

    def __init__(self, data: Dataset, progress: Progress) -> None:
        super().__init__()
        self.data, self.progress, self.placement = data, progress, Placement(progress)
        self._burn_ins: BurnIns | None = None

    def schedule(
        self,
        folder: Folder,
        manifest: Manifest,
        results: dict[str, Result],
        storage_url: str | None,
        progress: Progress,
        retry_failed: bool,
    ) -> Schedule:
        """Of every job that has no result. It adds to ``results`` and to the folder."""
        config, storage = manifest.config, open_storage(folder, storage_url)
        self.callback(storage.engine.dispose)
        if self._burn_ins is None:
            self._burn_ins = self.enter_context(closing(BurnIns(config, self.data, folder)))
        else:
            self._burn_ins.copy_to(folder)
        study = Study(manifest, storage, startup_trials(trial_count(config)))
        schedule = Schedule(
            folder, manifest, results, study, self._burn_ins, self.placement, progress, retry_failed
        )
        folder.save_manifest(manifest)
        schedule.prepared()
        return schedule

    def run(
        self,
        work: Work,
        sources: tuple[tuple[str, bytes], ...],
        resources: ResourcesConfig,
        address: str | None,
        signals: Signals,
        on_tick: Callable[[], None],
    ) -> None:
        """Until ``work`` is exhausted. ``sources`` are the user's modules, for the workers."""

        def tick() -> None:
            signals.check()
            capacity.limit()
            self.placement.gpus, self.placement.slots = capacity.gpus, capacity.slots
            on_tick()

        if work.exhausted:
            return
        try:
            with connected(address) as connection, signals.deferred():
                signals.install()
                capacity = Capacity(resources, not connection.private, self.progress)
                shared = ray.put((self.data, sources))
                searcher = ScheduleSearcher(work, capacity, shared, tick, connection.borrowed)
                run_on_tune(searcher, resources, connection.scratch)
        except SystemExit as exit:  # Ray's own handler of SIGTERM, while it starts
            signals.install()
            signals.received = exit.code if isinstance(exit.code, int) else 15
            raise Interrupted(signals.received) from None
