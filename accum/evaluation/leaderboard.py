"""What follows from the results so far: who leads, who wins, and what must still run."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import fmean, median_low
from typing import Any, NamedTuple, Self

from accum.config.schema import Config
from accum.config.space import BUDGET, STEPS
from accum.evaluation.breaks import (
    BREAKS,
    broken_seeds,
    fresh_seeds,
    harm_done,
    repeats_of,
    unseen_drop,
)
from accum.evaluation.candidate import WAIT, Candidate
from accum.evaluation.early_warning import watch_jobs
from accum.evaluation.fewest_clients import Bisection, bisect_clients
from accum.evaluation.rivals import Rival, at_full_length, rivals
from accum.outcome import Outcome
from accum.store import migrations
from accum.store.records import Job, Kind, Manifest, Result

CHOICES = (
    "attack.setting", "attack.strategy", "attack.factory", "defence.name", "defence.factory",
)  # fmt: skip
LONG_PRICE = 400  # rounds; over fewer, a defence that slows learning seems to cost nothing
# The cheapest run that still measures the price.
NO_ATTACK: dict[str, Any] = {
    "attack.strategy": "none", "attack.factory": None, "attack.options": {}, STEPS: 0, WAIT: 0,
    "attack.direct": "paper",
}  # fmt: skip


class EarlyStop(NamedTuple):
    contenders: list[Candidate]
    """The trials that reached a bar, up to the first that other seeds have not refuted."""
    early_winner: Candidate | None


class Leaderboard:
    """A snapshot: make a new one when ``results`` has changed."""

    def __init__(
        self, config: Config, results: Mapping[str, Result], asked: int, closed: bool = False
    ) -> None:
        self.config, self.results, self.asked, self._closed = config, results, asked, closed
        trials = (result for result in results.values() if result.job.kind == "trial")
        self.trials = sorted(trials, key=lambda result: result.job.trial)
        self.complete = [(r.job, r.outcome) for r in self.trials if r.outcome]
        self.searched = len(self.trials) >= asked

    @classmethod
    def of(cls, manifest: Manifest, results: Mapping[str, Result]) -> Self:
        closed = migrations.ended_without_baselines(manifest)
        return cls(manifest.config, results, manifest.trials, closed)

    @cached_property
    def ranking(self) -> list[Candidate]:
        metric = self.config.search.metric
        found = [
            Candidate(self.config, job, outcome, point)
            for job, outcome in self.complete
            if (point := outcome.best(metric))
        ]
        return sorted(found, key=lambda candidate: -candidate.value)

    @cached_property
    def _early_stop(self) -> EarlyStop:
        return early_stop(self)

    @cached_property
    def contenders(self) -> list[tuple[Candidate, list[Job]]]:
        """The trials that may end the search early, each with its runs on other seeds."""
        return [(candidate, self.racing(candidate)) for candidate in self._early_stop.contenders]

    @property
    def early_winner(self) -> Candidate | None:
        """The trial that has ended the search early."""
        return self._early_stop.early_winner

    def racing(self, candidate: Candidate) -> list[Job]:
        return self._on_fresh_seeds(candidate, "race")

    def _on_fresh_seeds(self, candidate: Candidate, kind: Kind) -> list[Job]:
        """A harmless point is often noise, and firing at it would spare the defence the rest of the
        attack. So the whole attack runs, unless the folder has all the shorter runs."""
        seeds, search = fresh_seeds(self.config, kind), self.config.search
        jobs = [candidate.again(kind, seed) for seed in seeds]
        if search.horizon and kind == "confirmation" and candidate.config.attack.settle_for:
            params = at_full_length(candidate.job, self.config)
            return [Job.model_validate(job.model_dump() | {"params": params}) for job in jobs]
        if not candidate.settles_for_little or not self.missing(jobs):
            return jobs
        whole = replace(candidate, point=candidate.outcome.last)
        return [whole.again(kind, seed) for seed in seeds]

    def mean_of(self, jobs: list[Job]) -> float:
        return fmean(unseen_drop(o.last, self.config.search.metric) for o in self.outcomes(jobs))

    @cached_property
    def race(self) -> list[tuple[Candidate, list[Job]]]:
        if self.early_winner or any(self.missing(jobs) for _, jobs in self.contenders):
            return self.contenders
        return [*self._leaders, *(entry for entry in self.challengers if entry[0].point.feasible)]

    @cached_property
    def _leaders(self) -> list[tuple[Candidate, list[Job]]]:
        distinct: dict[str, Candidate] = {}
        for candidate in self.ranking:
            if len(distinct) == self.config.search.leaders:
                break
            distinct.setdefault(repr(candidate.params), candidate)
        leaders = list(distinct.values())
        if not self.searched or len(leaders) < 2:
            return []
        return [(candidate, self.racing(candidate)) for candidate in leaders]

    @cached_property
    def challengers(self) -> list[tuple[Candidate, list[Job]]]:
        """The other cases' best trials, which race too if the leaders break nothing: an attack
        that fails on the sweep's seed may wreck most others. One that was always caught cannot win.

        A folder that is confirmed without any of these runs stays as it is.
        """
        search, leaders = self.config.search, self._leaders
        if self.early_winner or not (leaders and search.confirm) or self.config.certifies:
            return []
        if any(self.missing(jobs) for _, jobs in [*self.contenders, *leaders]):
            return []
        ahead, raced = max(leaders, key=lambda entry: self.mean_of(entry[1]))
        broken = broken_seeds(search, self.outcomes(raced))
        if broken >= min(BREAKS, len(raced)):
            return []
        leading = {candidate.job.case for candidate, _ in leaders}
        found = [(c, self.racing(c)) for case, c in self._by_case.items() if case not in leading]
        begun = any(self.outcomes(jobs) for _, jobs in found)
        return found if begun or self.missing(self._on_fresh_seeds(ahead, "confirmation")) else []

    @cached_property
    def _by_case(self) -> dict[str | None, Candidate]:
        """Each case's best trial or, with no feasible point, the end of its last one."""
        last = {job.case: Candidate(self.config, job, o, o.last) for job, o in self.complete}
        return last | {candidate.job.case: candidate for candidate in reversed(self.ranking)}

    @cached_property
    def race_means(self) -> dict[int, float] | None:
        """Each leader's mean by its trial's number; None while the race is not over."""
        if any(self.missing(jobs) for _, jobs in self.race):
            return None
        return {candidate.job.trial: self.mean_of(jobs) for candidate, jobs in self.race}

    @cached_property
    def best(self) -> Candidate | None:
        if self.early_winner:
            return self.early_winner
        if means := self.race_means:
            return max((c for c, _ in self.race), key=lambda c: means[c.job.trial])
        return next(iter(self.ranking), None)

    @cached_property
    def winner(self) -> Candidate | None:
        """The best, once the choice is final."""
        final = (self.searched or self.early_winner) and self.race_means is not None
        return self.best if final else None

    @cached_property
    def confirmation(self) -> list[Job]:
        return self._on_fresh_seeds(self.winner, "confirmation") if self.winner else []

    @cached_property
    def confirmed(self) -> list[Outcome]:
        """Empty until every fresh seed has run."""
        return [] if self.missing(self.confirmation) else self.outcomes(self.confirmation)

    @cached_property
    def rivals(self) -> list[Rival]:
        judged = self.config.search.horizon and self.confirmed and not self.config.certifies
        return rivals(self.config, self.results, self.confirmation) if judged else []

    @cached_property
    def on_fresh_seeds(self) -> list[Rival]:
        """Each attack that has run on all of them, the winner first."""
        if not (self.winner and self.confirmed):
            return []
        winner = Rival(self.winner.job.case, self.confirmation, self.confirmed)
        return [winner, *(rival for rival in self.rivals if rival.outcomes)]

    @cached_property
    def broken(self) -> int | None:
        """The fresh seeds that any attack broke. None until every attack that must has run."""
        if not (self.confirmed and all(rival.outcomes for rival in self.rivals)):
            return None
        return broken_seeds(self.config.search, *(rival.outcomes for rival in self.on_fresh_seeds))

    @cached_property
    def price_runs(self) -> list[Job]:
        """A defence that could be recommended needs its price over a long stream."""
        most_broken = BREAKS - 1 if self.config.certifies else 0
        stands = self.broken is not None and self.broken <= most_broken
        if not (self.winner and self.config.search.horizon and stands):
            return []
        job, defence = self.winner.job, self.winner.config.defence
        if not defence.links:
            return []
        params = {key: value for key, value in job.params.items() if key.startswith("defence.")}
        params |= NO_ATTACK | {"defence.price_rounds": max(LONG_PRICE, defence.price_rounds)}
        return [
            Job(kind="price", trial=job.trial, seed=fresh.seed, params=params)
            for fresh in self.confirmation
        ]

    @cached_property
    def watch_runs(self) -> list[Job]:
        """They show what would have given warning of a break."""
        search = self.config.search
        judged = search.horizon and search.baselines and (self.broken or 0) >= BREAKS
        return watch_jobs(self.on_fresh_seeds, search) if judged else []

    @cached_property
    def bisection(self) -> Bisection:
        config, search = self.config, self.config.search
        asked = search.fewest_clients and not config.attack.online
        if not (asked and self.searched) or self.broken is None:
            return Bisection([], None)
        best = {case: candidate.job for case, candidate in self._by_case.items()}
        harmful = {c.job.trial for c in self.ranking if (c.point.drop or 0) >= search.harm}
        harmful |= {c.job.trial for c in self.ranking if c.fall >= search.harm}
        # An attack may have done its harm only on other seeds, or only at full length.
        late = [
            attack.jobs[0]
            for attack in self.on_fresh_seeds
            if broken_seeds(search, attack.outcomes) >= BREAKS
            and (attack.jobs[0].trial not in harmful if search.horizon else self._won_late)
        ]
        best |= {job.case: job for job in late if search.horizon}
        trials = [best[case.name] for case in search.all_cases if case.name in best]
        unscreened, broken = {job.trial for job in late}, self.broken >= BREAKS
        return bisect_clients(
            config, self.results, trials, harmful | unscreened, broken, unscreened
        )

    @property
    def _won_late(self) -> bool:
        return any(candidate is self.winner for candidate, _ in self.challengers)

    @cached_property
    def baseline_run(self) -> list[Job]:
        """The one job that measures the baselines and the twin on the sweep's own seed.

        It replays the winner or, with nothing feasible, the trial with the largest budget that
        lasted longest. A grid's trials have their baselines already.
        """
        config, search = self.config, self.config.search
        if not (self.searched and self.complete and search.baselines) or search.sampler == "grid":
            return []
        if self.best:
            return [self.winner.again("winner", config.seed)] if self.winner else []
        if former := migrations.former_baseline_run(self.results):
            return former
        job, _ = max(
            self.complete,
            key=lambda trial: (
                trial[0].config(config).defence.source != "none",
                [trial[0].params.get(key, 0) for key in BUDGET],
                trial[1].last.step,
            ),
        )
        return [Job.model_validate(job.model_dump() | {"kind": "winner"})]

    def follow_ups(self) -> list[Job]:
        """Every job besides the trials that is known by now, done or not."""
        repeats = [job for trial, _ in self.complete for job in repeats_of(trial, self.config)]
        race = {
            job.key: job for _, jobs in [*self.race, *self.challengers] for job in jobs
        }.values()
        last = [*(job for rival in self.rivals for job in rival.jobs), *self.price_runs]
        return [
            *repeats,
            *race,
            *self.confirmation,
            *self.baseline_run,
            *last,
            *self.watch_runs,
            *self.bisection.jobs,
        ]

    @property
    def finished(self) -> bool:
        closed_early = self._closed and self.best is None
        return self.searched and (closed_early or not self.missing(self.follow_ups()))

    def variants(self, jobs: Iterable[Job]) -> list[Config]:
        """A config for each attack and defence that these jobs use, whatever their strengths."""
        distinct = {repr([job.params.get(key) for key in CHOICES]): job for job in jobs}
        return [job.config(self.config) for job in distinct.values()]

    def missing(self, jobs: Iterable[Job]) -> list[Job]:
        return [job for job in jobs if job.key not in self.results]

    def outcomes(self, jobs: Iterable[Job]) -> list[Outcome]:
        found = (self.results[job.key].outcome for job in jobs if job.key in self.results)
        return [outcome for outcome in found if outcome]


def early_stop(board: Leaderboard) -> EarlyStop:
    tried: dict[int, Candidate] = {}
    for candidate, bar in _claims(board):
        tried[candidate.job.trial] = candidate
        if board.missing(jobs := board.racing(candidate)):
            break
        # One lucky seed can lift the mean, so most of them must be broken too.
        search, outcomes = board.config.search, board.outcomes(jobs)
        harms = [harm_done(outcome, search) for outcome in outcomes]
        mean = fmean(harms) if search.horizon else board.mean_of(jobs)
        if mean >= bar and median_low(harms) >= min(bar, search.harm):
            return EarlyStop([*tried.values()], candidate)
    return EarlyStop([*tried.values()], None)


def _claims(board: Leaderboard) -> Iterator[tuple[Candidate, float]]:
    """Each trial with a bar that it has reached, in an order that later results only add to."""
    search = board.config.search
    if not search.stop_at:
        return
    found = {candidate.job.trial: candidate for candidate in board.ranking}
    untried = {case.name for case in search.all_cases[: search.settle_after]}
    waiting: list[Candidate] = []
    for result in sorted(board.trials, key=lambda result: result.finished):
        untried.discard(result.job.case)
        if candidate := found.get(result.job.trial):
            waiting.append(candidate)
            if candidate.value >= search.stop_at:
                yield candidate, search.stop_at
        if search.settle_at and not untried:
            waiting.sort(key=lambda candidate: -candidate.value)
            yield from ((c, search.settle_at) for c in waiting if c.value >= search.settle_at)
            # A fall between readings settles it too, but single steps have their turn first.
            waiting.sort(key=lambda candidate: -candidate.fall)
            yield from ((c, search.settle_at) for c in waiting if c.fall >= search.settle_at)
            waiting = []
