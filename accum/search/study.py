"""The stored Optuna study, which numbers the trials and holds their parameters."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution
from optuna.exceptions import StorageInternalError
from optuna.storages import RDBStorage
from optuna.trial import Trial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from accum.config.space import cells
from accum.errors import AccumError, InputError
from accum.files import replacing
from accum.redaction import redact
from accum.runtime.internals import reopen_trial
from accum.search.dimensions import CASE, dimensions_by_case, stored_names
from accum.search.proposer import (
    CONSTRAINT,
    FAIR_START,
    Proposer,
    directions,
    next_case,
    objective_values,
)
from accum.store import databases
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Result


def open_storage(folder: Folder, url: str | None) -> RDBStorage:
    if url is None:
        if not databases.is_sound(folder.optuna_db):
            databases.set_aside(folder.optuna_db)
            with _explained(), replacing(folder.optuna_db) as scratch:
                RDBStorage(databases.sqlite_url(scratch)).engine.dispose()
        return RDBStorage(databases.sqlite_url(folder.optuna_db))
    options: dict[str, Any] = {"pool_pre_ping": True}
    if url.startswith("postgres"):
        options["connect_args"] = {"connect_timeout": 10}
    try:
        return RDBStorage(url, engine_kwargs=options)
    except ImportError as error:
        raise InputError(
            f"tracking.storage: the database's driver is missing ({error.__cause__ or error}); "
            "for PostgreSQL, install accum's `postgres` extra"
        ) from None
    except (SQLAlchemyError, ValueError) as error:
        raise AccumError(redact(f"tracking.storage: cannot open {url}: {_cause(error)}")) from None


class Study:
    """A result is on disk before the study is told of it, so the study can always catch up."""

    def __init__(self, manifest: Manifest, storage: RDBStorage, startup: int) -> None:
        self.config = config = manifest.config
        self._dimensions = dimensions_by_case(config)
        self._names = stored_names(self._dimensions)
        self._cells = list(cells(config)) if config.search.sampler == "grid" else None
        startup = min(startup, FAIR_START) if len(self._dimensions) > 1 else startup
        self._proposers = {
            name: Proposer(config, dimensions, startup)
            for name, dimensions in self._dimensions.items()
        }
        self._running = set[int]()
        self._storage, self.size = storage, 0
        # The name must outlast a rename of the sweep and be unique on a shared server.
        with _explained():
            self._study = optuna.create_study(
                storage=storage,
                study_name=f"accum-{manifest.id}",
                directions=directions(config),
                load_if_exists=True,
            )
            self._study_id = storage.get_study_id_from_name(self._study.study_name)

    def catch_up(self, results: Mapping[int, Result], again: Container[int] = ()) -> list[Job]:
        """Tell the study what it missed, and return the trials that have no result or that are
        to run ``again``."""
        settled = {number: result for number, result in results.items() if number not in again}
        with _explained():
            # This asks the storage, since the study never reads a finished trial a second time.
            for trial in self._storage.get_all_trials(self._study_id, states=[TrialState.FAIL]):
                if trial.number not in settled or settled[trial.number].outcome:
                    reopen_trial(self._storage.engine, self._trial_id(trial.number))
            stored = self._study.get_trials(deepcopy=False)
            self.size, unfinished = len(stored), []
            for result in settled.values():
                self._observe(result)
            for number in range(max(len(stored), max(results, default=-1) + 1)):
                if number >= len(stored):
                    job = self._add(results.get(number))
                elif stored[number].state.is_finished():
                    job = self._started(number, stored[number].params)
                else:
                    job = self._fill(number, stored[number].params, results.get(number))
                if number in settled:
                    self._record(settled[number])
                else:
                    unfinished.append(job)
        return unfinished

    def ask(self) -> Job:
        with _explained():
            return self._add(None)

    def tell(self, result: Result) -> None:
        self._observe(result)
        with _explained():
            self._record(result)

    def _trial_id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)

    def _observe(self, result: Result) -> None:
        if self._cells is None:
            self._proposers[result.job.case].observe(result)

    def _add(self, known: Result | None) -> Job:
        if (number := self._study.ask().number) != self.size:
            raise AccumError("another sweep is using this Optuna study; was its folder copied?")
        self.size += 1
        return self._fill(number, {}, known)

    def _fill(self, number: int, stored: dict[str, Any], known: Result | None) -> Job:
        """Store the parameters that a trial lacks. A kill may have left it with only some."""
        case, chosen = self._choose(number, stored.get(CASE), known)
        names, distributions = self._names[case], self._dimensions[case].distributions
        wanted = [(names[key], chosen[key], d) for key, d in distributions.items()]
        if case is not None:  # it is stored first, since it decides which parameters follow
            wanted.insert(0, (CASE, case, CategoricalDistribution(list(self.config.search.cases))))
        trial_id = self._trial_id(number)
        for name, value, d in wanted:
            if name not in stored:
                self._storage.set_trial_param(trial_id, name, d.to_internal_repr(value), d)
        self._running.add(number)
        return self._started(number, {name: value for name, value, _ in wanted} | stored)

    def _choose(
        self, number: int, case: str | None, known: Result | None
    ) -> tuple[str | None, dict[str, Any]]:
        if known:
            case, params = known.job.case, known.job.params
        elif self._cells is not None:
            case, params = self._cells[number]
        else:
            case = next_case(self._proposers) if case is None else case
            return case, self._proposers[case].propose(number)
        return case, self._dimensions[case].encode(params)

    def _started(self, number: int, stored: Mapping[str, Any]) -> Job:
        case = stored.get(CASE)
        encoded = {key: stored[name] for key, name in self._names[case].items()}
        job = self._dimensions[case].job(number, self.config.seed, encoded)
        self._proposers[case].start(job)
        return job

    def _record(self, result: Result) -> None:
        if result.job.trial not in self._running:
            return
        self._running.remove(result.job.trial)
        trial, outcome = Trial(self._study, self._trial_id(result.job.trial)), result.outcome
        if outcome is None:
            trial.set_user_attr("error", result.error)
            self._study.tell(trial, state=TrialState.FAIL)
            return
        point = outcome.best(self.config.search.metric) or outcome.least_infeasible
        trial.set_user_attr("point", point.model_dump() | {"ending": outcome.ending})
        trial.set_constraint(CONSTRAINT, point.violation)
        self._study.tell(trial, objective_values(self.config, point))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (SQLAlchemyError, StorageInternalError) as error:
        raise AccumError(redact(f"cannot write the Optuna study: {_cause(error)}")) from None


def _cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return str(error).strip().partition("\n")[0]
