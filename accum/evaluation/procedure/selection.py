"""From the trials to the winner: the ranking, an early stop, and the race on other seeds."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import fmean, median_low

from accum.config.schema import Config
from accum.evaluation.breaks import BREAKS, broken_seeds, fresh_seeds, harm_done, unseen_drop
from accum.evaluation.procedure.candidate import Candidate
from accum.outcome import Outcome
from accum.store.migrations import FormerRules
from accum.store.records import Job, Kind, Result

CHOICES = (
    "attack.setting", "attack.strategy", "attack.factory", "defence.name", "defence.factory",
)  # fmt: skip
Race = list[tuple[Candidate, list[Job]]]
"""Candidates, each with its runs on the seeds of the race."""


class Selection:
    """It describes the results at one moment, so make a new one when ``results`` has changed."""

    def __init__(
        self, config: Config, results: Mapping[str, Result], asked: int, former: FormerRules
    ) -> None:
        self.config, self.results, self.asked, self._former = config, results, asked, former
        trials = (result for result in results.values() if result.job.kind == "trial")
        self.trials = sorted(trials, key=lambda result: result.job.trial)
        self.complete = [(r.job, r.outcome) for r in self.trials if r.outcome]
        self.searched = len(self.trials) >= asked

    @cached_property
    def winner(self) -> Candidate | None:
        """The best candidate, once no further result can change that."""
        final = (self.searched or self.early_winner) and self.race_means is not None
        return self.best if final else None

    @cached_property
    def best(self) -> Candidate | None:
        if self.early_winner:
            return self.early_winner
        if means := self.race_means:
            return max((c for c, _ in self.race), key=lambda c: means[c.job.trial])
        return next(iter(self.ranking), None)

    @cached_property
    def ranking(self) -> list[Candidate]:
        """The best feasible point of each trial that has one, the largest first."""
        metric = self.config.search.metric
        found = [
            Candidate(self.config, job, outcome, point)
            for job, outcome in self.complete
            if (point := outcome.best(metric))
        ]
        return sorted(found, key=lambda candidate: -candidate.value)

    @cached_property
    def best_of_each_case(self) -> dict[str | None, Candidate]:
        """A case with no feasible point is represented by the end of its last trial."""
        last = {job.case: Candidate(self.config, job, o, o.last) for job, o in self.complete}
        return last | {candidate.job.case: candidate for candidate in reversed(self.ranking)}

    @property
    def early_winner(self) -> Candidate | None:
        """The trial that has ended the search early, under ``search.stop_at``."""
        return self._early_stop[1]

    @property
    def contenders(self) -> Race:
        """The trials that may end the search early."""
        return self._early_stop[0]

    @property
    def is_racing(self) -> bool:
        """Whether the search waits to hear if one of those ends it."""
        return any(self.missing(jobs) for _, jobs in self.contenders)

    @cached_property
    def _early_stop(self) -> tuple[Race, Candidate | None]:
        """Trials that reach a target drop are raced in turn, until one reaches it there too."""
        raced: dict[int, tuple[Candidate, list[Job]]] = {}
        search = self.config.search
        for candidate, target in self._reaching_a_target():
            raced[candidate.job.trial] = candidate, (jobs := self.racing(candidate))
            if self.missing(jobs):
                break
            # One lucky seed can lift the mean, so most of the seeds must be broken too.
            typical = median_low(harm_done(outcome, search) for outcome in self.outcomes(jobs))
            if self._mean_harm(jobs) >= target and typical >= min(target, search.harm):
                return [*raced.values()], candidate
        return [*raced.values()], None

    def _mean_harm(self, jobs: list[Job]) -> float:
        return self.mean_of(jobs)

    def _reaching_a_target(self) -> Iterator[tuple[Candidate, float]]:
        """Each trial with a target that it has reached. Later results only add to this order."""
        search = self.config.search
        if not search.stop_at:
            return
        found = {candidate.job.trial: candidate for candidate in self.ranking}
        untried = {case.name for case in search.all_cases[: search.settle_after]}
        waiting: list[Candidate] = []
        by_clock = sorted(self.trials, key=lambda result: result.finished)
        for result in by_clock if self._former.first_procedure else self.trials:
            untried.discard(result.job.case)
            if candidate := found.get(result.job.trial):
                waiting.append(candidate)
                if candidate.value >= search.stop_at:
                    yield candidate, search.stop_at
            if search.settle_at and not untried:
                waiting.sort(key=lambda candidate: -candidate.value)
                yield from ((c, search.settle_at) for c in waiting if c.value >= search.settle_at)
                # A fall between readings is enough too, but single steps are raced first.
                waiting.sort(key=lambda candidate: -candidate.fall)
                yield from ((c, search.settle_at) for c in waiting if c.fall >= search.settle_at)
                waiting = []

    @cached_property
    def race(self) -> Race:
        if self.early_winner or self.is_racing:
            return self.contenders
        return [*self._leaders, *(entry for entry in self.challengers if entry[0].point.feasible)]

    @cached_property
    def race_means(self) -> dict[int, float] | None:
        """The mean of each raced trial by its number, or None while the race is not over."""
        if any(self.missing(jobs) for _, jobs in self.race):
            return None
        return {candidate.job.trial: self.mean_of(jobs) for candidate, jobs in self.race}

    @cached_property
    def _leaders(self) -> Race:
        return self._leaders_so_far if self.searched else []

    @cached_property
    def _leaders_so_far(self) -> Race:
        distinct: dict[str, Candidate] = {}
        for candidate in self.ranking:
            if len(distinct) == self.config.search.leaders:
                break
            distinct.setdefault(repr(candidate.params), candidate)
        if len(distinct) < 2:
            return []
        return [(candidate, self.racing(candidate)) for candidate in distinct.values()]

    @cached_property
    def challengers(self) -> Race:
        return self._possible_challengers

    @cached_property
    def _possible_challengers(self) -> Race:
        """The other cases' best trials, which race too if the leaders break nothing. An attack that
        fails on the sweep's seed may break most others. One that was always caught cannot win.

        A stored folder that was confirmed without any of these runs stays as it is.
        """
        search, leaders = self.config.search, self._leaders
        if self.early_winner or not (leaders and search.confirm) or self.config.certifies:
            return []
        if any(self.missing(jobs) for _, jobs in [*self.contenders, *leaders]):
            return []
        ahead, raced = max(leaders, key=lambda entry: self.mean_of(entry[1]))
        if broken_seeds(search, self.outcomes(raced)) >= min(BREAKS, len(raced)):
            return []
        leading = {candidate.job.case for candidate, _ in leaders}
        others = (c for case, c in self.best_of_each_case.items() if case not in leading)
        found = [(candidate, self.racing(candidate)) for candidate in others]
        if (
            not self._former.first_procedure
        ):  # in the order of the cases, which an audit sorts by promise
            order = {case.name: place for place, case in enumerate(search.all_cases)}
            return sorted(found, key=lambda entry: order[entry[0].job.case])
        begun = any(self.outcomes(jobs) for _, jobs in found)
        return found if begun or self.missing(self._runs_of(ahead, "confirmation")) else []

    def racing(self, candidate: Candidate) -> list[Job]:
        return self._runs_of(candidate, "race")

    def _runs_of(self, candidate: Candidate, kind: Kind) -> list[Job]:
        """The candidate's runs on the seeds of the race or of the confirmation.

        A harmless point is often noise, and firing there would spare the defence the rest of the
        attack. So the whole attack runs, unless a stored folder has all the shorter runs.
        """
        seeds = fresh_seeds(self.config, kind)
        jobs = [candidate.again(kind, seed) for seed in seeds]
        if not (self.ends_early_for_little(candidate) and self.missing(jobs)):
            return jobs
        whole = replace(candidate, point=candidate.outcome.last)
        return [whole.again(kind, seed) for seed in seeds]

    def ends_early_for_little(self, candidate: Candidate) -> bool:
        """Whether an attack that picks its moment would fire for a drop that breaks no seed. With
        any other attack, a sweep measures the best step that it found, however small its drop."""
        return candidate.picks_its_moment and candidate.is_early_and_harmless

    def mean_of(self, jobs: list[Job]) -> float:
        return fmean(unseen_drop(o.last, self.config.search.metric) for o in self.outcomes(jobs))

    def variants(self, jobs: Iterable[Job]) -> list[Config]:
        """A config for each attack and defence that these jobs use, whatever their strengths."""
        distinct = {repr([job.params.get(key) for key in CHOICES]): job for job in jobs}
        return [job.config(self.config) for job in distinct.values()]

    def missing(self, jobs: Iterable[Job]) -> list[Job]:
        return [job for job in jobs if job.key not in self.results]

    def outcomes(self, jobs: Iterable[Job]) -> list[Outcome]:
        found = (self.results[job.key].outcome for job in jobs if job.key in self.results)
        return [outcome for outcome in found if outcome]
