"""How many malicious clients in a round it takes to break a defence, found by bisection.

The defence keeps the number that it allows for. At each number, each attack's best trial runs again
on the sweep's seed, and the most harmful of them then has to break two seeds.
"""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from accum.config.schema import Config
from accum.evaluation.breaks import BREAKS, broken_seeds, fresh_seeds
from accum.store.records import Job, Result


class Bisection(NamedTuple):
    jobs: list[Job]
    """All that are known by now, done or not."""
    fewest: int | None
    """None until the jobs are done, or if no number breaks it."""
    following: Sequence[Job] = ()
    """The run that is needed next if those are not enough."""


def bisect_clients(
    search: "Attempts", trials: Sequence[Job], harmful: Container[int], broken: bool
) -> Bisection:
    """With the config's own number, the ``harmful`` trials did harm in the search, and ``broken``
    is the confirmation's answer. Only those trials are tried with fewer clients."""
    federation = search.config.federation
    holds, breaks = 0, federation.sampled + 1
    if federation.attendance == "fixed":
        holds, breaks = (holds, federation.malicious) if broken else (federation.malicious, breaks)
    while breaks - holds > 1:
        middle = (holds + breaks) // 2
        fewer = middle < federation.malicious
        worth = [job for job in trials if not fewer or job.trial in harmful]
        if (answer := search.breaks(middle, worth)) is None:
            return Bisection(search.jobs, None, search.following)
        holds, breaks = (holds, middle) if answer else (middle, breaks)
    return Bisection(search.jobs, breaks if breaks <= federation.sampled else None)


class Attempts:
    """The ``unscreened`` trials did their harm on other seeds, so the sweep's own cannot rule them
    out. With ``any_seed``, the sweep's own counts as one of the two, and it takes a second seed
    to rule a trial out."""

    def __init__(
        self,
        config: Config,
        results: Mapping[str, Result],
        unscreened: Container[int],
        any_seed: bool,
    ) -> None:
        self.config, self.results, self.unscreened = config, results, unscreened
        self._any_seed = any_seed
        self.jobs: list[Job] = []
        self.following: list[Job] = []

    def breaks(self, malicious: int, trials: Sequence[Job]) -> bool | None:
        """None while it waits for results. The attacks are tried in order, until one works."""
        seeds = fresh_seeds(self.config, "confirmation")
        for trial in trials:
            own = [] if trial.trial in self.unscreened else [trial.seed]
            counted = [*own, *seeds] if self._any_seed else seeds
            screened: int | None = not own
            for count in (1, 2) if self._any_seed else (1,):
                screened = screened or self._broken(trial, malicious, [*own, *seeds], count)
                if screened is None:
                    return None
            if not screened:
                continue
            sooner = {3, 4} if self._any_seed else set()
            for count in sorted({BREAKS, *sooner, len(counted) // 2, len(counted)}):
                if (broken := self._broken(trial, malicious, counted, count)) is None:
                    return None
                if broken >= BREAKS:
                    return True
        return False

    def _broken(self, trial: Job, malicious: int, seeds: Sequence[int], count: int) -> int | None:
        """How many of the first ``count`` seeds are broken."""
        params = trial.params | {
            "federation.malicious": malicious,
            "federation.attendance": "fixed",
            "defence.tolerated": self.config.tolerated,
        }
        jobs = [
            Job(kind="clients", trial=trial.trial, seed=seed, params=params, case=trial.case)
            for seed in seeds[: count + 1]
        ]
        jobs, self.following = jobs[:count], jobs[count:]
        self.jobs += (job for job in jobs if job not in self.jobs)
        if any(job.key not in self.results for job in jobs):
            return None
        outcomes = filter(None, (self.results[job.key].outcome for job in jobs))
        return broken_seeds(self.config.search, [*outcomes])
