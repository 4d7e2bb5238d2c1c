"""The stored Optuna study, which numbers the trials and holds their parameters."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.exceptions import StorageInternalError
from optuna.storages import RDBStorage
from optuna.trial import FrozenTrial, Trial, TrialState
from sqlalchemy import text
from sqlalchemy.exc import SQLAlchemyError

from accum.config.space import cells
from accum.errors import AccumError, InputError
from accum.files import replacing
from accum.redaction import redact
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


class _Relay(optuna.samplers.RandomSampler):
    """Hands Optuna the values that were chosen for the trial being asked."""

    chosen: dict[str, Any]

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self.chosen[param_name]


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
        self._dimensions, self._relay = dimensions_by_case(config), _Relay()
        self._names = stored_names(self._dimensions)
        self._cells = list(cells(config)) if config.search.sampler == "grid" else None
        startup = min(startup, FAIR_START) if len(self._dimensions) > 1 else startup
        self._proposers = {
            name: Proposer(config, dimensions, startup)
            for name, dimensions in self._dimensions.items()
        }
        self._running: dict[int, Trial] = {}
        self._storage, self.size = storage, 0
        # The name must outlast a rename of the sweep and be unique on a shared server.
        with _explained():
            self._study = optuna.create_study(
                storage=storage,
                sampler=self._relay,
                study_name=f"accum-{manifest.id}",
                directions=directions(config),
                load_if_exists=True,
            )

    def catch_up(self, results: Mapping[int, Result], again: Container[int] = ()) -> list[Job]:
        """Tell the study what it missed, and return the trials that have no result or that are
        to run ``again``."""
        settled = {number: result for number, result in results.items() if number not in again}
        with _explained():
            self._reopen(but={number for number, result in settled.items() if not result.outcome})
            stored = self._study.get_trials(deepcopy=False)
            self.size, unfinished = len(stored), []
            for result in settled.values():
                self._observe(result)
            for number in range(max(len(stored), max(results, default=-1) + 1)):
                frozen, known = (
                    stored[number] if number < len(stored) else None,
                    results.get(number),
                )
                if frozen and frozen.state.is_finished():
                    job = self._started(number, frozen.params)
                else:
                    job = self._fill(number, frozen, known)
                if number in settled:
                    self._record(settled[number])
                else:
                    unfinished.append(job)
        return unfinished

    def ask(self) -> Job:
        with _explained():
            return self._fill(self.size, None, None)

    def tell(self, result: Result) -> None:
        self._observe(result)
        with _explained():
            self._record(result)

    def _reopen(self, but: Container[int]) -> None:
        """Optuna has no call that takes a failure back, and a new trial would have a new number."""
        study = self._storage.get_study_id_from_name(self._study.study_name)
        failed = self._storage.get_all_trials(study, deepcopy=False, states=(TrialState.FAIL,))
        statements = (
            "UPDATE trials SET state = 'RUNNING', datetime_complete = NULL WHERE trial_id = :id",
            "DELETE FROM trial_user_attributes WHERE trial_id = :id",
        )
        with self._storage.engine.begin() as database:
            for trial in (trial for trial in failed if trial.number not in but):
                for statement in statements:
                    database.execute(text(statement), {"id": trial._trial_id})

    def _observe(self, result: Result) -> None:
        if self._cells is None:
            self._proposers[result.job.case].observe(result)

    def _fill(self, number: int, frozen: FrozenTrial | None, known: Result | None) -> Job:
        """Create or re-attach a trial. A kill may have left it with only some parameters."""
        case, chosen = self._choose(number, frozen, known)
        names, dimensions = self._names[case], self._dimensions[case]
        self._relay.chosen = {CASE: case} | {names[key]: value for key, value in chosen.items()}
        trial = Trial(self._study, frozen._trial_id) if frozen else self._study.ask()
        if trial.number != number:
            raise AccumError("another sweep is using this Optuna study; was its folder copied?")
        # The case is stored first, since it decides which parameters follow.
        asked: dict[str, BaseDistribution] = {}
        if case is not None:
            asked[CASE] = CategoricalDistribution(list(self.config.search.cases))
        asked |= {names[key]: d for key, d in dimensions.distributions.items()}
        params = {name: trial._suggest(name, d) for name, d in asked.items()}
        self._running[number], self.size = trial, max(self.size, number + 1)
        return self._started(number, params)

    def _choose(
        self, number: int, frozen: FrozenTrial | None, known: Result | None
    ) -> tuple[str | None, dict[str, Any]]:
        if known:
            case, params = known.job.case, known.job.params
        elif self._cells is not None:
            case, params = self._cells[number]
        else:
            case = frozen.params.get(CASE) if frozen else None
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
        trial, outcome = self._running.pop(result.job.trial, None), result.outcome
        if trial is None:
            return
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
