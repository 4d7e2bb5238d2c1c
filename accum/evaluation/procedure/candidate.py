"""A point of a trial, and the settings that reach it again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from accum.config.attack import AttackConfig
from accum.config.schema import Config
from accum.config.space import STEPS, most_steps
from accum.evaluation.breaks import other_harm
from accum.evaluation.seed_means import SeedMean
from accum.outcome import Outcome, Point
from accum.store.records import Job, Kind

WAIT = "attack.wait"


@dataclass(frozen=True)
class Candidate:
    """A point of a trial, which is usually its best feasible one."""

    sweep: Config
    job: Job
    outcome: Outcome
    point: Point
    mean: SeedMean | None = None
    """The same settings and step on several seeds, of which this point's is one."""

    @cached_property
    def config(self) -> Config:
        return self.job.config(self.sweep)

    @property
    def value(self) -> float:
        metric = self.sweep.search.metric
        return self.mean.drop(metric) if self.mean else getattr(self.point, metric)

    @property
    def merit(self) -> float:
        """What the search maximises."""
        return self.mean.merit(self.sweep.search.metric) if self.mean else self.value

    @property
    def fall(self) -> float:
        """What its whole run lost between two readings or in a slice, where that counts."""
        return other_harm(self.outcome, self.sweep.search)

    @property
    def picks_its_moment(self) -> bool:
        """A config cannot see the hooks of the user's own attack, but its run shows them."""
        attack = self.config.attack
        chose = self.outcome.ending == "fired" or self.point.rehearsed is not None
        return attack.picks_its_moment or bool(attack.factory and not attack.fire_at and chose)

    @property
    def params(self) -> dict[str, Any]:
        """The trial's settings, changed so that a run on its seed ends at this point.

        An attacker that picks its moment keeps its deadline, and so picks again on another seed.
        An earlier probe was at a best rehearsal so far, so asking for that drop fires there on
        this seed. On another it waits for that drop, and then for less, until the same deadline.
        """
        attack, step = self.config.attack, self.point.step
        if not self.picks_its_moment:
            return self.job.params | {STEPS: step}
        if self.point is self.outcome.last or not step:
            return self.job.params | {STEPS: attack.steps}
        wait = attack.steps + attack.wait - step
        return self.job.params | {STEPS: step, WAIT: wait, "attack.fire_at": self.point.rehearsed}

    def again(self, kind: Kind, seed: int) -> Job:
        """The job that reaches this point on the trial's own seed."""
        attack, params = self.config.attack, self.params
        if attack.fire_at:
            params[WAIT] = self._wait_for_drop(attack)
        return Job(kind=kind, trial=self.job.trial, seed=seed, params=params, case=self.job.case)

    @property
    def is_early_and_harmless(self) -> bool:
        """Whether ``again`` ends the attack early, for a drop that is too small to break a seed."""
        drop = self.point.rehearsed if self.picks_its_moment else self.point.drop
        return self.point is not self.outcome.last and (drop or 0.0) < self.sweep.search.harm

    def _wait_for_drop(self, attack: AttackConfig) -> int:
        """If ``fire_at`` chose this moment, the attacker may wait for it on another seed as long
        as the space allows. On the trial's seed it does not have to, so the replay is exact."""
        chose = self.outcome.ending == "fired" and self.point is self.outcome.last
        if not (chose and self.point.step <= attack.steps):
            return 0
        most = most_steps(self.sweep.search.case(self.job.case), attack.steps)
        return most + attack.wait - self.point.step
