"""An audit's procedure with all left out that neither an outcome nor its row needs.

Two broken seeds are a break, whichever seeds they are. So a trial that breaks the sweep's seed runs
on the race's seeds, one after another, and the search ends at the first that it breaks too. Such a
defence, and one with a proof, gets only ``search.confirm_broken`` fresh seeds. Any other goes
through the whole of ``AuditBoard``'s procedure.
"""

from collections.abc import Iterable
from functools import cached_property

from accum.config.schema import Config
from accum.evaluation.breaks import BREAKS, fresh_seeds, harm_done
from accum.evaluation.procedure.audit import AuditBoard
from accum.evaluation.procedure.candidate import Candidate
from accum.evaluation.procedure.rivals import Rival
from accum.evaluation.procedure.selection import Race
from accum.store.records import Job

NO_BASELINES = {"search.baselines": False}
SLIGHT = 1.0  # points of accuracy
LIKELIEST = 1  # an audit's trials begin with the one-step attack and then the likeliest one


def seeds_of_a_break(config: Config) -> list[int]:
    """Besides the sweep's own, the seeds that even the quickest break needs."""
    fresh = fresh_seeds(config, "confirmation")[: config.search.confirm_broken]
    return [*fresh_seeds(config, "race")[:1], *fresh]


class VerdictFirstBoard(AuditBoard):
    counts_any_seed = True

    @cached_property
    def _early_stop(self) -> tuple[Race, Candidate | None]:
        if self.config.search.stop_at:  # a break is not enough then
            return super()._early_stop
        raced: Race = []
        for candidate in sorted(self.ranking, key=lambda candidate: candidate.job.trial):
            own = self._breaks_its_seed(candidate)
            if own or self._gets_a_second_seed(candidate):
                raced.append((candidate, jobs := []))
                for job in self.racing(candidate):
                    jobs.append(job)
                    if self.missing([job]):
                        return raced, None
                    if (broken := own + len(self._broken_by(jobs))) >= BREAKS:
                        return raced, candidate
                    if not broken:
                        break
        return raced, None

    def _gets_a_second_seed(self, candidate: Candidate) -> bool:
        """An attack that breaks most seeds may fail on the sweep's, and all others would then run
        before it had another chance. A defence that holds would race it anyway."""
        return candidate.job.trial == LIKELIEST and not self.config.certifies

    @cached_property
    def challengers(self) -> Race:
        """They race one after another, until two seeds are broken."""
        raced: Race = []
        for entry in self._possible_challengers:
            if len(self._broken_in([*self._leaders, *raced])) >= BREAKS:
                break
            raced.append(entry)
            if self.missing(entry[1]):
                break
        return raced

    @cached_property
    def race_means(self) -> dict[int, float] | None:
        """A challenger that cannot win still decides how many fresh seeds the winner gets."""
        waiting = any(self.missing(jobs) for _, jobs in self.challengers)
        return None if waiting else super().race_means

    @cached_property
    def best(self) -> Candidate | None:
        if self.early_winner or not self.race_means:
            return super().best
        return max(self.race, key=lambda entry: self._mean_harm(entry[1]))[0]

    @cached_property
    def broken_in_search(self) -> int:
        return len(self._broken_in([*self.contenders, *self.race])) if self.winner else 0

    @cached_property
    def baseline_run(self) -> list[Job]:
        return [] if self._is_brief else super().baseline_run

    @cached_property
    def price_runs(self) -> list[Job]:
        """A few seeds are enough only if the defence never acted on their clean rounds, and cost
        next to nothing there."""
        few = super().price_runs
        prices = [run.baselines.price for run in self.outcomes(few) if run.baselines]
        costs = (
            p.false_alarms or p.refused or (p.accuracy_lost or 0) >= SLIGHT for p in prices if p
        )
        if self.missing(few) or not any(costs):
            return few
        seeds = fresh_seeds(self.config, "confirmation")
        return [Job.model_validate(few[0].model_dump() | {"seed": seed}) for seed in seeds]

    @cached_property
    def watch_runs(self) -> list[Job]:
        """With few seeds it is only one, the shortest."""
        jobs, search = super().watch_runs, self.config.search
        if (search.confirm_broken or 0) >= search.confirm:
            return jobs
        rounds = {
            (job.trial, job.seed): outcome.last.step
            for attack in self.on_fresh_seeds
            for job, outcome in zip(attack.jobs, attack.outcomes, strict=True)
        }
        return sorted(jobs, key=lambda job: rounds[job.trial, job.seed])[:1]

    def details(self) -> list[Job]:
        # Under `stop_at`, the drop is what the user asks about.
        only_for_the_row = self.broken_in_search >= BREAKS and not self.config.search.stop_at
        return [*(self.confirmation if only_for_the_row else ()), *super().details()]

    def likely_next(self) -> list[Job]:
        if self.winner:
            return [*self.bisection.following]
        if self.is_racing:
            candidate, _ = self.contenders[-1]
            return self._few(self._runs_of(candidate, "confirmation"))
        return [job for _, jobs in self._possible_challengers for job in jobs]

    def later_seeds(self) -> list[int]:
        return seeds_of_a_break(self.config)

    @cached_property
    def confirmation(self) -> list[Job]:
        jobs = super().confirmation
        return self._few(jobs) if self._is_brief else jobs

    def _few(self, jobs: list[Job]) -> list[Job]:
        """Of a few seeds, only the first measures the baselines and the price."""
        search = self.config.search
        if (search.confirm_broken or 0) >= search.confirm:
            return jobs
        bare = (job.model_dump() | {"params": job.params | NO_BASELINES} for job in jobs[1:])
        return [*jobs[:1], *map(Job.model_validate, bare)][: search.confirm_broken]

    @property
    def _is_brief(self) -> bool:
        return self.broken_in_search >= BREAKS or self.config.certifies

    def _breaks_its_seed(self, candidate: Candidate) -> bool:
        return max(candidate.point.drop or 0.0, candidate.fall) >= self.config.search.harm

    def _broken_by(self, jobs: Iterable[Job]) -> set[int]:
        search = self.config.search
        runs = ((job.seed, outcome) for job in jobs for outcome in self.outcomes([job]))
        return {seed for seed, outcome in runs if harm_done(outcome, search) >= search.harm}

    def _broken_in(self, race: Race) -> set[int]:
        """The seeds that the trials and these races have broken. A trial that was always caught
        cannot be replayed as a winner, so its race does not count."""
        jobs = (job for candidate, jobs in race if candidate.point.feasible for job in jobs)
        own = {self.config.seed} if any(map(self._breaks_its_seed, self.ranking)) else set()
        return own | self._broken_by(jobs)

    def _breaking(self) -> list[Rival]:
        """The attack that broke the defence may have broken none of its few fresh seeds."""
        found = [attack for attack in self.on_fresh_seeds if self._broken_by(attack.jobs)]
        return found or self.on_fresh_seeds[: self.broken_in_search >= BREAKS]
