"""What a sweep runs after its trials. ``follow_ups`` lists the stages in order."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from accum.config.space import BUDGET, STEPS
from accum.evaluation.breaks import BREAKS, broken_seeds, fresh_seeds, repeat_seeds, repeats_of
from accum.evaluation.procedure.fewest_clients import Attempts, Bisection, bisect_clients
from accum.evaluation.procedure.rivals import Rival
from accum.evaluation.procedure.selection import Race, Selection
from accum.outcome import Outcome
from accum.store import migrations
from accum.store.records import Job


class Leaderboard(Selection):
    counts_any_seed = False
    """Whether seeds that the search has broken count towards a break, and not only fresh ones."""

    def follow_ups(self) -> list[Job]:
        """Every job besides the trials that is known by now, whether it is done or not."""
        repeats = [job for trial, _ in self.complete for job in repeats_of(trial, self.config)]
        raced = [*self.contenders, *self.race, *self.challengers]
        race = {job.key: job for _, jobs in raced for job in jobs}
        later = [*self.confirmation, *self.baseline_run, *self._further_runs()]
        return [*repeats, *race.values(), *later, *self.bisection.jobs]

    def is_current(self, job: Job) -> bool:
        """False for the runs of a winner that an extension of the sweep has replaced."""
        return (
            self._former.first_procedure or job.kind == "trial" or job.key in self._follow_up_keys
        )

    @cached_property
    def _follow_up_keys(self) -> set[str]:
        return {job.key for job in self.follow_ups()}

    def details(self) -> list[Job]:
        """Those of the follow-ups without which an audit's outcome is known."""
        return []

    def likely_next(self) -> list[Job]:
        """Jobs that may become follow-ups, for a worker that would otherwise wait. The last
        few trials seldom change who leads."""
        if self.winner or not self.best:
            return []
        raced = (job for _, jobs in self._leaders_so_far for job in jobs)
        baseline = [self.best.again("winner", self.best.job.seed)] if self._has_baseline_run else []
        return [*raced, *self._runs_of(self.best, "confirmation"), *baseline]

    def later_seeds(self) -> list[int]:
        """The seeds whose burn-in the follow-ups will need."""
        raced, fresh = (fresh_seeds(self.config, kind) for kind in ("race", "confirmation"))
        return [*repeat_seeds(self.config), *raced, *fresh]

    @property
    def finished(self) -> bool:
        closed_early = self._former.closed and self.best is None
        return self.searched and (closed_early or not self.missing(self.follow_ups()))

    @property
    def settled(self) -> bool:
        """Whether all has run but the details."""
        details = self.details()
        return self.searched and all(job in details for job in self.missing(self.follow_ups()))

    @cached_property
    def broken_in_search(self) -> int:
        """How many of the search's seeds count as broken."""
        return 0

    @cached_property
    def confirmation(self) -> list[Job]:
        """The winner's runs on seeds that took no part in choosing it."""
        return self._runs_of(self.winner, "confirmation") if self.winner else []

    @cached_property
    def confirmed(self) -> list[Outcome]:
        """The outcomes of those runs, once all have ended."""
        return [] if self.missing(self.confirmation) else self.outcomes(self.confirmation)

    @cached_property
    def on_fresh_seeds(self) -> list[Rival]:
        """Each attack that has run on all fresh seeds, the winner first."""
        if not (self.winner and self.confirmed):
            return []
        return [Rival(self.winner.job.case, self.confirmation, self.confirmed)]

    @cached_property
    def broken(self) -> int | None:
        """How many seeds count as broken by any attack, or None while fresh ones must still run."""
        attacks = [attack.outcomes for attack in self.on_fresh_seeds]
        return broken_seeds(self.config.search, *attacks) if attacks else None

    @cached_property
    def baseline_run(self) -> list[Job]:
        """The one job that measures the baselines and the twin on a seed of the search.

        It replays the winner or, with nothing feasible, the trial with the largest budget that
        lasted longest. A grid's trials have their baselines already.
        """
        config = self.config
        if not (self.searched and self.complete and self._has_baseline_run):
            return []
        if self.best:
            return [self.winner.again("winner", self.winner.job.seed)] if self.winner else []
        if self._former.first_procedure and (
            former := migrations.former_baseline_run(self.results)
        ):
            return former
        job, _ = max(
            self.complete,
            key=lambda trial: (
                trial[0].config(config).defence.source != "none",
                [trial[0].params.get(key, 0) for key in BUDGET],
                trial[1].last.step,
            ),
        )
        return [job.again("winner", job.seed)]

    @property
    def _has_baseline_run(self) -> bool:
        return self.config.search.baselines and self.config.search.sampler != "grid"

    @cached_property
    def bisection(self) -> Bisection:
        """The search for the fewest malicious clients that break the defence."""
        config, search = self.config, self.config.search
        asked = search.fewest_clients and not config.attack.online
        if not (asked and self.searched) or self.broken is None:
            return Bisection([], None)
        harms = {c.job.trial: max(c.point.drop or 0, c.fall) for c in self.ranking}
        harmful = {trial for trial, harm in harms.items() if harm >= search.harm}
        late = self._broke_only_other_seeds(self._breaking(), harmful)
        best = {case: candidate.job for case, candidate in self.best_of_each_case.items()}
        best |= {job.case: job for job in late}
        trials = [best[case.name] for case in search.all_cases if case.name in best]
        unscreened = {job.trial for job in late}
        attempts = Attempts(config, self.results, unscreened, self.counts_any_seed)
        return bisect_clients(attempts, trials, harmful | unscreened, self.broken >= BREAKS)

    def _breaking(self) -> list[Rival]:
        search = self.config.search
        return [a for a in self.on_fresh_seeds if broken_seeds(search, a.outcomes) >= BREAKS]

    def _broke_only_other_seeds(self, breaking: list[Rival], harmful: set[int]) -> list[Job]:
        won_late = any(candidate is self.winner for candidate, _ in self.challengers)
        return [self.best_of_each_case[attack.case].job for attack in breaking if won_late]

    @cached_property
    def front(self) -> Race:
        """The points of the Pareto front that run on the fresh seeds besides the winner."""
        return []

    def _further_runs(self) -> list[Job]:
        return []

    @property
    def priced(self) -> list[Outcome]:
        """The runs that were made only to measure the defence's price."""
        return []

    def with_deadlines(self) -> Iterator[tuple[Sequence[Outcome], str]]:
        """The runs that must not have been cut short, each lot with the key of its deadline."""
        if not self.best or (self.best.point.drop or 0.0) < self.config.search.harm:
            by_length = sorted(self.complete, key=lambda trial: trial[1].last.step)
            yield list({job.case: outcome for job, outcome in by_length}.values()), STEPS
        yield self.outcomes(self.confirmation), STEPS
