"""The search for the largest mean over seeds, by successive halving (Karnin et al., 2013).

The leading trials run again on a second seed, the better half of them on four, and so on. Optuna's
pruner of that name decides by the trials that happen to have reported, so its winner would depend
on the cluster.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from accum.config.space import halving_rounds
from accum.evaluation.breaks import fresh_seeds, search_seeds
from accum.evaluation.procedure.candidate import Candidate
from accum.evaluation.procedure.selection import Race
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.seed_means import SeedMean, by_step, lasting_drop
from accum.outcome import NEAR_ZERO, front
from accum.store.records import Job


@dataclass(frozen=True)
class Entrant:
    """A trial with its runs on further seeds."""

    first: Candidate
    jobs: list[Job]
    choices: list[Candidate]
    """A candidate for each step at which it could fire. It has none while a run is missing."""

    @cached_property
    def best(self) -> Candidate:
        return max(self.choices, key=lambda candidate: candidate.merit)


def _in_full(trial: Candidate) -> Candidate:
    """An attack that picks its moment, left to do so. An earlier probe was one seed's luck."""
    last = trial.outcome.last
    return replace(trial, point=last) if last.feasible and last.drop is not None else trial


def _promise(trial: Candidate) -> float:
    if trial.picks_its_moment:
        return _in_full(trial).value
    return lasting_drop(trial.outcome, trial.config.attack.steps, trial.sweep.search.metric)


class HalvingBoard(Leaderboard):
    @cached_property
    def race(self) -> Race:
        if self.early_winner or self.is_racing:
            return self.contenders
        return [(entrant.first, entrant.jobs) for entrant in self._entrants.values()]

    @cached_property
    def challengers(self) -> Race:
        """Each case's best trial is in the race from its start."""
        return []

    @cached_property
    def race_means(self) -> dict[int, float] | None:
        if self.early_winner or self.is_racing:
            return super().race_means
        if not all(entrant.choices for entrant in self._entrants.values()):
            return None
        return {trial: entrant.best.value for trial, entrant in self._entrants.items()}

    @cached_property
    def best(self) -> Candidate | None:
        if early := self.early_winner:
            runs = [early.outcome, *(raced := self.outcomes(self.racing(early)))]
            return replace(early, mean=SeedMean(runs, [early.point, *(r.last for r in raced)]))
        judged = [found for found in self._rounds if all(entrant.choices for entrant in found)]
        if not judged:
            return next(iter(self.ranking), None)
        return max((entrant.best for entrant in judged[-1]), key=lambda c: c.merit)

    @cached_property
    def best_of_each_case(self) -> dict[str | None, Candidate]:
        return super().best_of_each_case | ({self.best.job.case: self.best} if self.best else {})

    @cached_property
    def _entrants(self) -> dict[int, Entrant]:
        """By its number, each trial that has raced, in the last round that it reached."""
        return {entrant.first.job.trial: entrant for found in self._rounds for entrant in found}

    @cached_property
    def _rounds(self) -> list[list[Entrant]]:
        """Those that have begun."""
        if self.early_winner or self.is_racing or not (self.searched and self._plan):
            return []
        rounds, left = list[list[Entrant]](), self._starters
        for count, seeds in self._plan if left else ():
            rounds.append([self._entrant(c, seeds) for c in (left[:count] if rounds else left)])
            if not all(entrant.choices for entrant in rounds[-1]):
                break
            left = [e.first for e in sorted(rounds[-1], key=lambda entrant: -entrant.best.merit)]
        return rounds

    @cached_property
    def _plan(self) -> list[tuple[int, int]]:
        return halving_rounds(self.config, self.asked)

    @cached_property
    def _starters(self) -> list[Candidate]:
        """The leading trials and each case's best."""
        ranked, distinct = sorted(self.ranking, key=_promise, reverse=True), dict[str, Candidate]()
        if self.config.search.objective == "pareto":
            pairs = [(c.point.accuracy_before or 0.0, c.value) for c in ranked]
            ranked = [*(ranked[index] for index in reversed(front(pairs))), *ranked]
        for candidate in ranked:
            distinct.setdefault(repr(candidate.job.params), candidate)
        leading = list(islice(distinct.values(), self._plan[0][0]))
        for candidate in distinct.values():
            if all(candidate.job.case != other.job.case for other in leading):
                leading.append(candidate)
        return leading

    def _entrant(self, first: Candidate, seeds: int) -> Entrant:
        others = [seed for seed in search_seeds(self.config) if seed != first.job.seed][: seeds - 1]
        if first.picks_its_moment:
            first = _in_full(first)
            jobs = [first.again("race", seed) for seed in others]
        else:
            jobs = [first.job.again("race", seed) for seed in others]
        if self.missing(jobs):
            return Entrant(first, jobs, [])
        runs = [first.outcome, *self.outcomes(jobs)]
        if first.picks_its_moment:
            mean = SeedMean(runs, [first.point, *(run.last for run in runs[1:])])
            return Entrant(first, jobs, [replace(first, mean=mean)])
        choices = []
        for mean in by_step(runs).values():
            one = mean.typical(self.config.search.metric)
            job = [first.job, *jobs][one]
            choices.append(Candidate(self.config, job, runs[one], mean.points[one], mean))
        return Entrant(first, jobs, choices)

    @cached_property
    def front(self) -> Race:
        """Points that keep more accuracy than the winner does, with their runs on the fresh seeds.
        They are those of the race's front whose drops divide the winner's most evenly."""
        winner, wanted = self.winner, self.config.search.front
        if not (winner and winner.mean and self.confirmation):
            return []
        seeds = math.ceil(len(winner.mean.runs) / 2)
        found = [
            (candidate, candidate.mean)
            for entrant in self._entrants.values()
            for candidate in entrant.choices
            if candidate.mean
            and len(candidate.mean.runs) >= seeds
            and NEAR_ZERO < candidate.value < winner.value - NEAR_ZERO
            and candidate.mean.accuracy_lost < winner.mean.accuracy_lost
        ]
        left = [found[i][0] for i in front([(-m.accuracy_lost, c.value) for c, m in found])]
        chosen = []
        for place in range(1, min(wanted, len(left)) + 1):
            aim = winner.value * place / (wanted + 1)
            nearest = min(range(len(left)), key=lambda index: abs(left[index].value - aim))
            chosen.append(left.pop(nearest))
        fresh = fresh_seeds(self.config, "confirmation")
        return [(c, [c.again("front", seed) for seed in fresh]) for c in chosen]

    def _further_runs(self) -> list[Job]:
        return [job for _, jobs in self.front for job in jobs]

    def likely_next(self) -> list[Job]:
        """The next round of the race as it stands, and after the last one the confirmation."""
        if self.winner or self.is_racing or not self.best:
            return []
        if len(self._rounds) == len(self._plan):
            return self._runs_of(self.best, "confirmation")
        count, seeds = self._plan[len(self._rounds)]
        left = [entrant.first for entrant in self._rounds[-1]] if self._rounds else self._starters
        return [job for first in left[:count] for job in self._entrant(first, seeds).jobs]

    def later_seeds(self) -> list[int]:
        used = search_seeds(self.config)[: None if self._plan else self.asked]
        return [*used[1:], *super().later_seeds()]
