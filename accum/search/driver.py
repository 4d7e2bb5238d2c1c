"""Brings a sweep folder from what it holds to what its config asks for."""

import hashlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import ray

from accum.config.schema import Config
from accum.config.space import extremes, trial_count, user_factories
from accum.data.contents import contents_of
from accum.data.images import Dataset
from accum.data.loading import load_dataset
from accum.errors import InputError, Interrupted
from accum.models.burn_in import initial
from accum.models.preflight import needs_of, noted, preflight
from accum.plugins import local_sources, source_digest
from accum.progress import Progress
from accum.search.burn_ins import BurnIns
from accum.search.capacity import Capacity
from accum.search.connection import connected
from accum.search.schedule import Schedule, startup_trials
from accum.search.study import Study, open_storage
from accum.search.tuning import ScheduleSearcher, run_on_tune
from accum.signals import Signals
from accum.simulation.experiment import check_fit
from accum.tracking.folder import Folder
from accum.tracking.records import Manifest, Result


class Inputs:
    """The user's data and code, read and checked before anything is created."""

    def __init__(self, config: Config, progress: Progress) -> None:
        self.data: Dataset = load_dataset(config.data)
        self.fingerprints: dict[str, str | None] = {"data": self.data.fingerprint}
        # What a model must be able to do depends on the attack and the defence, not their numbers.
        distinct: dict[tuple[object, ...], Config] = {}
        for variant in extremes(config):
            check_fit(variant, self.data)
            distinct.setdefault(needs_of(variant), variant)
        found = (text for variant in distinct.values() for text in preflight(variant, self.data))
        for text in (notices := list(dict.fromkeys(found))):
            progress.notice(text)
        initial(config, self.data)
        self.contents = noted(contents_of(config, self.data), notices)
        sources: dict[str, bytes] = {}
        for spec in user_factories(config):
            if spec.startswith("__main__:"):
                raise InputError(f"{spec}: workers cannot import __main__; move it to a module")
            self.fingerprints[f"the module of {spec}"] = source_digest(spec)
            sources |= local_sources(spec)
        self.sources = tuple(sources.items())
        if config.model.checkpoint:
            with Path(config.model.checkpoint).open("rb") as file:
                self.fingerprints["model.checkpoint"] = hashlib.file_digest(
                    file, "sha256"
                ).hexdigest()


def drive(
    folder: Folder,
    manifest: Manifest,
    results: dict[str, Result],
    inputs: Inputs,
    given: Config,
    address: str | None,
    signals: Signals,
    progress: Progress,
    on_tick: Callable[[], None],
    retry_failed: bool = False,
) -> None:
    """Run every job that has no result, adding to ``results`` and to the folder.

    ``given`` is this call's config, which says where the work runs and the study lies.
    """
    config, storage = manifest.config, open_storage(folder, given.tracking.optuna_url)

    def tick() -> None:
        signals.check()
        capacity.limit()
        schedule.placement.gpus = capacity.gpus
        on_tick()

    try:
        with closing(BurnIns(config, inputs.data, folder)) as burn_ins:
            study = Study(manifest, storage, startup_trials(trial_count(config)))
            schedule = Schedule(folder, manifest, results, study, burn_ins, progress, retry_failed)
            folder.save_manifest(manifest)
            schedule.prepared()
            if schedule.exhausted:
                return
            with connected(address) as connection, signals.deferred():
                signals.install()
                capacity = Capacity(given.resources, not connection.private, progress)
                shared = ray.put((inputs.data, inputs.sources))
                searcher = ScheduleSearcher(schedule, capacity, shared, tick, connection.borrowed)
                run_on_tune(searcher, given.resources, connection.scratch)
            if schedule.error and not schedule.board().finished:
                raise schedule.error
    except SystemExit as exit:  # Ray's own handler of SIGTERM, while it starts
        signals.install()
        signals.received = exit.code if isinstance(exit.code, int) else 15
        raise Interrupted(signals.received) from None
    finally:
        storage.engine.dispose()
