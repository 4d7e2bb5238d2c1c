"""A sweep's trials, as a function of its config and of results that are chosen by their number.

Trial n is proposed from exactly the results of the trials below n − ``search.parallel``. So it is
the same however many workers there are, and whichever of them finishes first.
"""

from collections.abc import Mapping

from accum.config.schema import Config
from accum.config.space import cells, learns, parallel_of
from accum.search.dimensions import dimensions_by_case
from accum.search.proposer import Proposer, next_case
from accum.store.records import Job, Result, trial_key


class Trials:
    """``begun`` has the trials whose settings a folder has stored. They stay as they are."""

    def __init__(
        self, config: Config, results: Mapping[str, Result], begun: Mapping[int, Job]
    ) -> None:
        self._config, self._results, self._begun = config, results, begun
        self._lag = parallel_of(config) if learns(config) else None
        self._cells = list(cells(config)) if config.search.sampler == "grid" else None
        self._proposers = {
            case: Proposer(config, dimensions)
            for case, dimensions in dimensions_by_case(config).items()
        }
        self._jobs: list[Job] = []
        self._observed = 0

    def get(self, number: int) -> Job | None:
        """The trial, or None while it waits for the result of an earlier one."""
        while (new := len(self._jobs)) <= number:
            if new not in self._begun and not self._observe_for(new):
                return None
            self._append()
        return self._jobs[number]

    def up_to(self, count: int) -> list[Job]:
        """The first trials, without waiting. A folder can have lost both a result and the settings
        of a trial that was proposed from it."""
        while len(self._jobs) < count:
            if self.get(len(self._jobs)) is None:
                self._append()
        return self._jobs[:count]

    def _observe_for(self, number: int) -> bool:
        """Show the proposers the results that this trial follows from. False if one is missing."""
        while self._lag is not None and self._observed < number - self._lag:
            if not (result := self._results.get(trial_key(self._observed))):
                return False
            self._proposers[result.job.case].observe(result)
            self._observed += 1
        return True

    def _append(self) -> None:
        job = self._begun.get(len(self._jobs)) or self._proposed(len(self._jobs))
        self._proposers[job.case].start(job)
        self._jobs.append(job)

    def _proposed(self, number: int) -> Job:
        if self._cells is None:
            proposer = self._proposers[next_case(self._proposers)]
            chosen = proposer.propose(number)
        else:
            case, params = self._cells[number]
            chosen = (proposer := self._proposers[case]).dimensions.encode(params)
        return proposer.dimensions.job(number, chosen)
