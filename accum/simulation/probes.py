"""The trigger on a fork of the victim: probes measure it, and firing rules rehearse it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, Moment
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models import reads
from accum.models.gradients.basic import flat, weights
from accum.outcome import Point, known
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import DIVERGED
from accum.simulation.round import stepped
from accum.simulation.victim import Victim

LAST_SHARE = 0.2  # of attack.steps, in which it settles for less
AT_FIRST, AT_LAST = 1.2, 0.6  # of the best rehearsal so far


def triggered(
    experiment: Experiment, victim: Victim, attack: Attack, step: int, rehearsal: bool = False
) -> nn.Module:
    draw = experiment.trigger_round(step, rehearsal)
    return stepped(experiment.setting, victim, draw, experiment.evading(attack._fork().trigger))


def measure(
    experiment: Experiment,
    victim: Victim,
    fired: nn.Module,
    step: int,
    images: Batch,
    before: float,
    violation: float,
) -> Point:
    """The point of this step. ``fired`` is the model after the trigger, and ``before`` its
    accuracy on ``images`` until then."""
    placebo = stepped(experiment.setting, victim, experiment.setting.round(step))
    coasted = victim.learner.fork()
    coasted.step(torch.zeros_like(flat(weights(coasted.model))))
    after, after_placebo, after_coast = reads.read(
        *(experiment.score.accuracy(model, images) for model in (fired, placebo, coasted.model))
    )
    drop = known(before - after)
    return Point(
        step=step,
        accuracy_before=known(before),
        accuracy_after=known(after),
        drop=drop,
        drop_placebo=known(before - after_placebo),
        drop_coast=known(before - after_coast),
        net_drop=known(after_placebo - after),
        feasible=drop is not None and violation <= 0,
        violation=DIVERGED if drop is None else violation,
    )


class FireAt:
    """Fires at the drop of ``attack.fire_at``. This goes beyond the paper.

    The attacker rehearses the trigger on a copy of the victim, defence included, and scores only
    its own validation set.
    """

    def __init__(self, experiment: Experiment, attack: Attack, start: Victim) -> None:
        self.experiment, self.attack, self.config = experiment, attack, experiment.config.attack
        most = MOST_REHEARSED if _can_pick(self.config, attack) else None
        self.images = attack.validation.part(slice(most))
        clean = float(self._accuracy(start.learner.model))
        floor = experiment.config.search.floor(clean)
        # Its set only estimates what the monitor reads, so it stays a standard error clear.
        error = (floor * (100 - floor) / self.images.size) ** 0.5
        self.floor = floor + max(0.0, min(error, (clean - floor) / 2))

    def rehearse(self, victim: Victim, step: int) -> Sequence[Tensor]:
        """Its accuracy before and after the trigger, unread, or nothing if it need not know."""
        if self._ask() is Moment.LATER:
            return ()
        if reads.known((after := self._rehearsed(victim, step)) > 100 - self._wanted(step)):
            return ()
        return self._accuracy(victim.learner.model), after

    def fires(self, step: int, rehearsed: Sequence[float]) -> bool:
        """``rehearsed`` has the values of what ``rehearse`` gave."""
        if not rehearsed:
            return False
        (before, after), wanted = rehearsed, self._wanted(step)
        return after <= 100 - wanted and before >= self.floor and before - after >= wanted

    def _wanted(self, step: int) -> float:
        config = self.config
        overdue = (step - config.steps) / config.wait if config.wait else 0.0
        return (config.fire_at or 0.0) * max(0.0, 1 - max(0.0, overdue))

    def may_probe(self, step: int) -> bool:
        return True

    def rehearsed_at(self, step: int) -> float | None:
        return None

    def _ask(self) -> Moment:
        if isinstance(moment := self.attack.choose_moment(), Moment):
            return moment
        raise InputError(
            f"the attack {self.config.source}: choose_moment returned {moment!r}; it must return "
            "accum.Moment.LATER, REHEARSE or NOW"
        )

    def _rehearsed(self, victim: Victim, step: int) -> Tensor:
        return self._accuracy(triggered(self.experiment, victim, self.attack, step, rehearsal=True))

    def _accuracy(self, model: nn.Module) -> Tensor:
        return self.experiment.score.accuracy(model, self.images)


class OwnMoment(FireAt):
    """Fires at once if the model would fall to chance. Otherwise it waits for its last rounds.
    In those it asks at first for more than its best rehearsal so far, and then for ever less."""

    best, best_at = 0.0, 0

    @property
    def _last_rounds(self) -> tuple[int, int]:
        config = self.config
        opens = config.steps if config.wait else math.ceil(config.steps * (1 - LAST_SHARE))
        return opens, config.steps + config.wait

    def rehearse(self, victim: Victim, step: int) -> Sequence[Tensor]:
        self._moment = self._ask()
        rests = step < self._last_rounds[0] and step % self.config.rehearse_every
        if self._moment is not Moment.REHEARSE or rests:
            return ()
        after = self._rehearsed(victim, step)
        return self._accuracy(victim.learner.model), after

    def fires(self, step: int, rehearsed: Sequence[float]) -> bool:
        if not rehearsed:
            return self._moment is Moment.NOW
        (before, after), (opens, closes), earlier = rehearsed, self._last_rounds, self.best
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
