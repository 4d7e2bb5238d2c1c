"""What an audit runs against one defence. It adds to a sweep all that ``held`` needs.

The winner is confirmed at full length. If it breaks too few seeds, every other attack runs on them
too. A defence that stands then gets a long measurement of its price, and a broken one a few runs
that show what would have given warning.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from statistics import fmean
from typing import Any

from accum.config.space import STEPS
from accum.evaluation.breaks import BREAKS, broken_seeds, fresh_seeds, harm_done
from accum.evaluation.early_warning import watch_jobs
from accum.evaluation.procedure.candidate import WAIT, Candidate
from accum.evaluation.procedure.rivals import Rival, at_full_length, rivals
from accum.evaluation.procedure.sweep import Leaderboard
from accum.outcome import Outcome
from accum.store.records import Job, Kind

LONG_PRICE = 400  # rounds; over fewer, a defence that slows learning seems to cost nothing
# The cheapest run that still measures the price.
NO_ATTACK: dict[str, Any] = {
    "attack.strategy": "none", "attack.factory": None, "attack.options": {}, STEPS: 0, WAIT: 0,
    "attack.direct": "paper",
}  # fmt: skip


class AuditBoard(Leaderboard):
    def _further_runs(self) -> list[Job]:
        others = [job for rival in self.rivals for job in rival.jobs]
        return [*others, *self.price_runs, *self.watch_runs]

    def details(self) -> list[Job]:
        return [*self.watch_runs, *self.bisection.jobs]

    @cached_property
    def rivals(self) -> list[Rival]:
        """The other attacks on the fresh seeds."""
        if not self.confirmed:
            return []
        return rivals(self.config, self.results, self.confirmation, BREAKS - self.broken_in_search)

    @cached_property
    def on_fresh_seeds(self) -> list[Rival]:
        return [*super().on_fresh_seeds, *(rival for rival in self.rivals if rival.outcomes)]

    @cached_property
    def broken(self) -> int | None:
        if not (self.confirmed and all(rival.outcomes for rival in self.rivals)):
            return None
        attacks = (rival.outcomes for rival in self.on_fresh_seeds)
        return self.broken_in_search + broken_seeds(self.config.search, *attacks)

    @cached_property
    def price_runs(self) -> list[Job]:
        """A defence that could be recommended needs its price over a long stream."""
        most_broken = BREAKS - 1 if self.config.certifies else 0
        stands = self.broken is not None and self.broken <= most_broken
        if not (self.winner and stands and self.winner.config.defence.links):
            return []
        job, defence = self.winner.job, self.winner.config.defence
        params = {key: value for key, value in job.params.items() if key.startswith("defence.")}
        params |= NO_ATTACK | {"defence.price_rounds": max(LONG_PRICE, defence.price_rounds)}
        return [
            Job(kind="price", trial=job.trial, seed=fresh.seed, params=params)
            for fresh in self.confirmation
        ]

    @property
    def priced(self) -> list[Outcome]:
        return [] if self.missing(self.price_runs) else self.outcomes(self.price_runs)

    @cached_property
    def watch_runs(self) -> list[Job]:
        """Broken seeds run again and are scored in every round."""
        search = self.config.search
        wanted = search.baselines and (self.broken or 0) >= BREAKS
        return watch_jobs(self.on_fresh_seeds, search) if wanted else []

    def _runs_of(self, candidate: Candidate, kind: Kind) -> list[Job]:
        if kind != "confirmation" or not candidate.config.attack.settle_for:
            return super()._runs_of(candidate, kind)
        job, params = candidate.job, at_full_length(candidate.job, self.config)
        return [
            Job(kind=kind, trial=job.trial, seed=seed, params=params, case=job.case)
            for seed in fresh_seeds(self.config, kind)
        ]

    def ends_early_for_little(self, candidate: Candidate) -> bool:
        """No attack may stop at a harmless point, whether or not it picks its moment."""
        return candidate.is_early_and_harmless

    def _mean_harm(self, jobs: list[Job]) -> float:
        return fmean(harm_done(outcome, self.config.search) for outcome in self.outcomes(jobs))

    def _broke_only_other_seeds(self, breaking: list[Rival], harmful: set[int]) -> list[Job]:
        """That includes an attack that did its harm only at full length."""
        return [attack.jobs[0] for attack in breaking if attack.jobs[0].trial not in harmful]

    def with_deadlines(self) -> Iterator[tuple[Sequence[Outcome], str]]:
        """A trial that ran out of rounds gets more on the fresh seeds, so only those count. An
        attack with no ``settle_for`` is meant to be brief."""
        last = {attack.case: attack for attack in self.on_fresh_seeds}.values()
        long = (a for a in last if a.jobs[0].config(self.config).attack.settle_for)
        yield [outcome for attack in long for outcome in attack.outcomes], "search.horizon"
