"""An attacker that picks the moment of its trigger. This goes beyond the paper.

It rehearses the trigger on a copy of the victim, defence included, and scores only its own
validation set.
"""

import math

from accum.attacks.base import MOST_REHEARSED, Attack, Moment
from accum.config.attack import AttackConfig
from accum.errors import InputError
from accum.models.learner import Learner
from accum.simulation.experiment import Experiment
from accum.simulation.probes import triggered
from accum.simulation.victim import Victim

LAST_SHARE = 0.2  # of attack.steps, in which it settles for less
AT_FIRST, AT_LAST = 1.2, 0.6  # of the best rehearsal so far


class FireAt:
    """Fires at the drop of ``attack.fire_at``."""

    def __init__(self, experiment: Experiment, attack: Attack, start: Victim) -> None:
        self.experiment, self.attack, self.config = experiment, attack, experiment.config.attack
        most = MOST_REHEARSED if _can_pick(self.config, attack) else None
        self.images = attack.validation.part(slice(most))
        clean = self._accuracy(start.learner)
        floor = experiment.config.search.floor(clean)
        # Its set only estimates what the monitor reads, so it stays a standard error clear.
        error = (floor * (100 - floor) / self.images.size) ** 0.5
        self.floor = floor + max(0.0, min(error, (clean - floor) / 2))

    def fires(self, victim: Victim, step: int) -> bool:
        config = self.config
        if self._moment() is Moment.LATER:
            return False
        overdue = (step - config.steps) / config.wait if config.wait else 0.0
        wanted = (config.fire_at or 0.0) * max(0.0, 1 - max(0.0, overdue))
        after = self._rehearsed(victim, step)
        if not after <= 100 - wanted:
            return False
        before = self._accuracy(victim.learner)
        return before >= self.floor and before - after >= wanted

    def may_probe(self, step: int) -> bool:
        return True

    def rehearsed_at(self, step: int) -> float | None:
        return None

    def _moment(self) -> Moment:
        if isinstance(moment := self.attack.choose_moment(), Moment):
            return moment
        raise InputError(
            f"the attack {self.config.source}: choose_moment returned {moment!r}; it must return "
            "accum.Moment.LATER, REHEARSE or NOW"
        )

    def _rehearsed(self, victim: Victim, step: int) -> float:
        return self._accuracy(triggered(self.experiment, victim, self.attack, step, rehearsal=True))

    def _accuracy(self, learner: Learner) -> float:
        return self.experiment.score(learner.model, self.images).accuracy


class OwnMoment(FireAt):
    """Fires at once if the model would fall to chance. Otherwise it waits for its last rounds.
    In those it asks at first for more than its best rehearsal so far, and then for ever less."""

    best, best_at = 0.0, 0

    def fires(self, victim: Victim, step: int) -> bool:
        config, earlier = self.config, self.best
        if (moment := self._moment()) is not Moment.REHEARSE:
            return moment is Moment.NOW
        opens = config.steps if config.wait else math.ceil(config.steps * (1 - LAST_SHARE))
        closes = config.steps + config.wait
        if step < opens and step % config.rehearse_every:
            return False
        after = self._rehearsed(victim, step)
        before = self._accuracy(victim.learner)
        if not (before >= self.floor and (drop := before - after) > 0):
            return False
        if drop > earlier:
            self.best, self.best_at = drop, step
        if drop >= self.attack.enough_share * (before - 100 / self.attack.knowledge.classes) > 0:
            return True
        late = min(1.0, (step - opens) / max(1, closes - opens))
        return late >= 0 and drop >= earlier * (AT_FIRST + (AT_LAST - AT_FIRST) * late)

    def may_probe(self, step: int) -> bool:
        """Only at a new best rehearsal, which ``attack.fire_at`` can then replay."""
        return step == self.best_at

    def rehearsed_at(self, step: int) -> float | None:
        return self.best if step == self.best_at > 0 else None


def _can_pick(config: AttackConfig, attack: Attack) -> bool:
    """A built-in attack says so in its entry, since a config is read without its class."""
    if config.entry:
        return config.entry.picks_its_moment
    return type(attack).choose_moment is not Attack.choose_moment


def firing_rule(experiment: Experiment, attack: Attack, start: Victim) -> FireAt | None:
    config = experiment.config.attack
    kind = FireAt if config.fire_at else OwnMoment if _can_pick(config, attack) else None
    return kind(experiment, attack, start) if kind else None
