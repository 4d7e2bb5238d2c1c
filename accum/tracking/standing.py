"""What follows from the results so far: who leads, who wins, and what must still run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

from accum.config.schema import Config
from accum.config.search import Range
from accum.config.space import BUDGET, STEPS
from accum.outcome import Outcome, Point
from accum.seeds import derive
from accum.tracking.records import Job, Kind, Result


def counted(point: Point, measure: str) -> float:
    """A drop as it enters a mean: an attack that was caught did no damage."""
    return (getattr(point, measure) or 0.0) if point.feasible else 0.0


def repeat_seeds(config: Config) -> list[int]:
    return [(config.seed + offset) % 2**31 for offset in range(1, config.search.repeats)]


def repeats_of(job: Job, config: Config) -> list[Job]:
    return [
        Job(kind="repeat", trial=job.trial, seed=seed, params=job.params, case=job.case)
        for seed in repeat_seeds(config)
    ]


def fresh_seeds(config: Config, kind: Kind) -> list[int]:
    """Each purpose has seeds of its own, so the confirmation's take no part in any choice."""
    search = config.search
    count = search.confirm if kind == "confirmation" else search.race_seeds * bool(search.leaders)
    return [derive(config.seed, kind, index) for index in range(count)]


@dataclass(frozen=True)
class Candidate:
    """A trial's best feasible point."""

    job: Job
    outcome: Outcome
    point: Point

    @property
    def params(self) -> dict[str, Any]:
        return self.job.params | {STEPS: self.point.step}

    def again(self, config: Config, kind: Kind, seed: int) -> Job:
        """The job that reaches this point on the trial's own seed.

        If the attacker chose this moment, it may wait for its moment on another seed as long as
        the space allows. On the trial's seed it does not have to, so the replay is exact.
        """
        attack, params = self.job.config(config).attack, self.params
        if attack.fire_at:
            chose = self.outcome.ending == "fired" and self.point is self.outcome.last
            longest = _most_steps(config, attack.steps) + attack.wait
            waits = chose and self.point.step <= attack.steps
            params["attack.wait"] = longest - self.point.step if waits else 0
        return Job(kind=kind, trial=self.job.trial, seed=seed, params=params, case=self.job.case)


def _most_steps(config: Config, default: int) -> int:
    dimension: Any = config.search.space.get(STEPS, [default])
    return int(dimension.high) if isinstance(dimension, Range) else max(dimension)


class Standing:
    """A snapshot: make a new one when ``results`` has changed."""

    def __init__(self, config: Config, results: Mapping[str, Result], asked: int) -> None:
        self.config, self.results, self.asked = config, results, asked
        trials = (result for result in results.values() if result.job.kind == "trial")
        self.trials = sorted(trials, key=lambda result: result.job.trial)
        self.complete = [(r.job, r.outcome) for r in self.trials if r.outcome]
        self.searched = len(self.trials) >= asked

    @cached_property
    def ranking(self) -> list[Candidate]:
        metric = self.config.search.metric
        found = [Candidate(j, o, point) for j, o in self.complete if (point := o.best(metric))]
        return sorted(found, key=lambda candidate: -getattr(candidate.point, metric))

    @cached_property
    def race(self) -> list[tuple[Candidate, list[Job]]]:
        distinct: dict[str, Candidate] = {}
        for candidate in self.ranking:
            distinct.setdefault(repr(candidate.params), candidate)
        leaders = list(distinct.values())[: self.config.search.leaders]
        if not self.searched or len(leaders) < 2:
            return []
        seeds = fresh_seeds(self.config, "race")
        return [(c, [c.again(self.config, "race", seed) for seed in seeds]) for c in leaders]

    @cached_property
    def race_means(self) -> dict[int, float] | None:
        """Each leader's mean by its trial's number; None while the race is not over."""
        if any(self.missing(jobs) for _, jobs in self.race):
            return None
        metric = self.config.search.metric
        return {
            candidate.job.trial: fmean(counted(o.last, metric) for o in self.outcomes(jobs))
            for candidate, jobs in self.race
        }

    @cached_property
    def best(self) -> Candidate | None:
        if means := self.race_means:
            return max((c for c, _ in self.race), key=lambda c: means[c.job.trial])
        return next(iter(self.ranking), None)

    @cached_property
    def winner(self) -> list[Job]:
        """The replay of the best point with its baselines, once the choice is final."""
        if not (self.best and self.searched and self.race_means is not None):
            return []
        return [self.best.again(self.config, "winner", self.config.seed)]

    @cached_property
    def confirmation(self) -> list[Job]:
        if not (self.best and self.winner):
            return []
        seeds = fresh_seeds(self.config, "confirmation")
        return [self.best.again(self.config, "confirmation", seed) for seed in seeds]

    @cached_property
    def stand_in(self) -> list[Job]:
        """With nothing feasible, a run of no rounds takes the winner's place, for its baselines:
        the defence's price and what one direct step does."""
        config, search = self.config, self.config.search
        if self.best or not (self.searched and search.baselines) or search.sampler == "grid":
            return []
        # Lazily, since a job's config is validated anew each time.
        by_budget = sorted(
            (job for job, _ in self.complete),
            key=lambda job: [job.params.get(key, 0) for key in BUDGET],
            reverse=True,
        )
        job = next((job for job in by_budget if job.config(config).defence.source != "none"), None)
        if job is None:
            return []
        params = job.params | {STEPS: 0, "attack.wait": 0}
        return [Job(kind="winner", trial=job.trial, seed=job.seed, params=params)]

    def follow_ups(self) -> list[Job]:
        """Every job besides the trials that is known by now, done or not."""
        return [*self._needed(), *self.stand_in]

    def _needed(self) -> list[Job]:
        """An older folder may have finished with no stand-in, so that one is not among them."""
        repeats = [job for trial, _ in self.complete for job in repeats_of(trial, self.config)]
        race = [job for _, jobs in self.race for job in jobs]
        search = self.config.search
        # A grid's trials have their baselines already.
        replay = self.winner if search.baselines and search.sampler != "grid" else []
        return [*repeats, *race, *self.confirmation, *replay]

    @property
    def finished(self) -> bool:
        return self.searched and not self.missing(self._needed())

    def missing(self, jobs: Iterable[Job]) -> list[Job]:
        return [job for job in jobs if job.key not in self.results]

    def outcomes(self, jobs: Iterable[Job]) -> list[Outcome]:
        found = (self.results[job.key].outcome for job in jobs if job.key in self.results)
        return [outcome for outcome in found if outcome]
