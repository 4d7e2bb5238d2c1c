"""The stored Optuna study, which holds the trials' parameters and values."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution
from optuna.exceptions import StorageInternalError
from optuna.storages import RDBStorage
from optuna.trial import Trial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from accum.errors import AccumError, InputError
from accum.files import replacing
from accum.redaction import redact
from accum.runtime.internals import reopen_trial
from accum.search.dimensions import CASE, dimensions_by_case, stored_names
from accum.search.proposer import CONSTRAINT, directions, objective_values
from accum.store import databases
from accum.store.folder import Folder
from accum.store.records import Job, Manifest, Result, trial_key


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

    def __init__(self, manifest: Manifest, storage: RDBStorage) -> None:
        self.config = config = manifest.config
        self._dimensions = dimensions_by_case(config)
        self._names = stored_names(self._dimensions)
        self._with_params, self._running = set[int](), set[int]()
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

    def resume(self, results: Mapping[str, Result]) -> dict[int, Job]:
        """Return the trials that the study holds. One that has failed runs again if ``results``
        does not say so too. A kill may have left one with only some parameters, which are removed.
        """
        jobs = {}
        with _explained():
            # This asks the storage, since the study never reads a finished trial a second time.
            stored = self._storage.get_all_trials(self._study_id, deepcopy=False)
            for trial in stored:
                number, result = trial.number, results.get(trial_key(trial.number))
                if job := self._job(number, trial.params):
                    jobs[number] = job
                retried = trial.state == TrialState.FAIL and not (result and result.error)
                if retried or not job:
                    reopen_trial(self._storage.engine, self._trial_id(number))
                else:
                    self._with_params.add(number)
                if retried or not trial.state.is_finished():
                    self._running.add(number)
        self.size = len(stored)
        return jobs

    def start(self, job: Job) -> None:
        """Store the trial, unless the study has it. Trials must come in numerical order."""
        if job.trial in self._with_params:
            return
        dimensions, names = self._dimensions[job.case], self._names[job.case]
        values = dimensions.encode(job.params)
        params = [(names[key], values[key], d) for key, d in dimensions.distributions.items()]
        if job.case is not None:
            params.insert(0, (CASE, job.case, CategoricalDistribution([*self.config.search.cases])))
        with _explained():
            if job.trial >= self.size:
                if self._study.ask().number != job.trial:
                    raise AccumError(
                        "another sweep is using this Optuna study; was its folder copied?"
                    )
                self.size += 1
            trial_id = self._trial_id(job.trial)
            for name, value, d in params:
                self._storage.set_trial_param(trial_id, name, d.to_internal_repr(value), d)
        self._with_params.add(job.trial)
        self._running.add(job.trial)

    def tell(self, result: Result) -> None:
        if result.job.trial not in self._running:
            return
        self._running.remove(result.job.trial)
        with _explained():
            trial, outcome = Trial(self._study, self._trial_id(result.job.trial)), result.outcome
            if outcome is None:
                trial.set_user_attr("error", result.error)
                self._study.tell(trial, state=TrialState.FAIL)
                return
            point = outcome.best(self.config.search.metric) or outcome.least_infeasible
            trial.set_user_attr("point", point.model_dump() | {"ending": outcome.ending})
            trial.set_constraint(CONSTRAINT, point.violation)
            self._study.tell(trial, objective_values(self.config, point))

    def _trial_id(self, number: int) -> int:
        return self._storage.get_trial_id_from_study_id_trial_number(self._study_id, number)

    def _job(self, number: int, stored: Mapping[str, Any]) -> Job | None:
        names = self._names.get(case := stored.get(CASE))
        if names is None or not stored.keys() >= set(names.values()):
            return None
        encoded = {key: stored[name] for key, name in names.items()}
        return self._dimensions[case].job(number, encoded)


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
