"""The trigger on a fork of the victim: probes measure it, and firing rules rehearse it."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.attacks.base import LEAST_GAIN, MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.harm import margins
from accum.attacks.view import Sent, View
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models import reads
from accum.models.gradients.basic import flat, weights
from accum.models.scoring import logits
from accum.outcome import Point, known
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import DIVERGED, or_zero
from accum.simulation.round import stepped
from accum.simulation.victim import Victim

LAST_SHARE = 0.2  # of attack.steps, in which it settles for less
AT_FIRST, AT_LAST = 1.2, 0.6  # of the best rehearsal so far
SOON, SOON_SHARE = 60, 0.25  # the rounds, or the share of the run so far, that are worth a wait
RECORD_LASTS = 40  # rounds after the best rehearsal, by when they have stopped growing
FEW = 64  # examples; a drop of 10 points costs none of them once in 800 times
MISFIRE = 0.8  # of attack.settle_for
TREND, SINKING = 3, 1.0  # the latest rehearsals; the points by which their accuracy may have sunk


class Fired(NamedTuple):
    model: nn.Module
    sent: Sent


def triggered(
    experiment: Experiment, victim: Victim, attack: Attack, step: int, rehearsal: bool = False
) -> Fired:
    sent: Sent = None

    def send(view: View) -> Sent:
        nonlocal sent
        return (sent := experiment.evading(attack._fork().trigger)(view))

    draw = experiment.trigger_round(step, rehearsal)
    return Fired(stepped(experiment.setting, victim, draw, send, rehearsal), sent)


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
    found = (experiment.score.accuracy(model, images) for model in (fired, placebo, coasted.model))
    after, after_placebo, after_coast = map(or_zero, reads.read(*found))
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


class Records(EarlyStopping):
    """The progress of an attack with no measure of its own. What remains is the share of the mean
    margin that a rehearsal leaves, and each record of the harm is progress, however small."""

    def _leaps(self, remaining: float) -> bool:
        return 1 - remaining > max(0.0, (1 + LEAST_GAIN) * (1 - self._mark))


class Glance(NamedTuple):
    quiet: Tensor
    """Whether the rehearsal counts as harmless, with no look at the other examples."""
    before: tuple[Tensor, Tensor]
    after: tuple[Tensor, Tensor]


class FireAt:
    """Fires at the drop of ``attack.fire_at``. This goes beyond the paper.

    The attacker rehearses the trigger on a copy of the victim, defence included, and scores only
    its own validation set.
    """

    records: Records | None = None

    def __init__(self, experiment: Experiment, attack: Attack, start: Victim) -> None:
        self.experiment, self.attack, self.config = experiment, attack, experiment.config.attack
        most = MOST_REHEARSED if _can_pick(self.config, attack) else None
        self.images = attack.validation.part(slice(most))
        self.clean = clean = float(self._accuracy(start.learner.model))
        # A few examples may hold none of a rare class, and a plain `fire_at` looks at them all.
        self._glances = bool(most) and self.images.size > 2 * FEW and not experiment.score.balanced
        floor = experiment.config.search.floor(clean)
        # Its set only estimates what the monitor reads, so it stays a standard error clear.
        error = (floor * (100 - floor) / self.images.size) ** 0.5
        self.floor = floor + max(0.0, min(error, (clean - floor) / 2))

    def rehearse(self, victim: Victim, step: int) -> Sequence[Tensor]:
        """Its accuracy before and after the trigger, unread, or nothing if it need not know."""
        if self._ask() is Moment.LATER:
            return ()
        model, fired = victim.learner.model, self._rehearsed(victim, step)
        quiet = torch.zeros((), dtype=torch.bool)
        if self._glances and reads.known(
            quiet := self._glance(model, fired, step < self.config.steps).quiet
        ):
            return ()
        after = self._accuracy(fired)
        if reads.known(after > 100 - self._wanted(step)):
            return ()
        return (before := self._accuracy(model)), reads.chosen(quiet, before, after)

    def _glance(self, model: nn.Module, fired: nn.Module, early: bool) -> Glance:
        """Most rehearsals do no harm, and a few examples show that."""
        images = self.images.part(slice(FEW)) if self._glances else self.images
        before, after = (self._scored(each, images) for each in (model, fired))
        return Glance((after[0] >= before[0]) & (early and self._glances), before, after)

    def _scored(self, model: nn.Module, images: Batch) -> tuple[Tensor, Tensor]:
        """The accuracy and the mean margin, from one pass."""
        outputs = logits(model, images.x)
        accuracy = self.experiment.score.accuracy(nn.Identity(), Batch(outputs, images.y))
        return accuracy.nan_to_num(0), margins(outputs, images.y).mean()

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

    def misfire(self, victim: Victim, step: int) -> Fired | None:
        """The trigger that it has just chosen to fire, if that fails and it goes on."""
        return None

    def hurried(self, step: int) -> bool:
        """Whether it fired at this step only because its rounds were running out."""
        return step > self.config.steps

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

    def _rehearsed(self, victim: Victim, step: int) -> nn.Module:
        return triggered(self.experiment, victim, self.attack, step, rehearsal=True).model

    def _accuracy(self, model: nn.Module) -> Tensor:
        return self.experiment.score.accuracy(model, self.images).nan_to_num(0)


class Rehearsal(NamedTuple):
    before: float
    after: float
    margin_before: float
    margin_after: float

    @property
    def drop(self) -> float:
        return self.before - self.after

    @property
    def margin_left(self) -> float:
        """As a share. It shows harm long before a prediction changes."""
        return self.margin_after / self.margin_before if self.margin_before > 0 else math.nan


class OwnMoment(FireAt):
    """Fires at once if the model would fall to chance. Otherwise it waits for its last rounds.
    In those it asks at first for more than its best rehearsal so far, and then for ever less."""

    best, best_at = 0.0, 0
    _hurried, _noted = False, 0
    _latest: Rehearsal | None = None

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
        model, fired = victim.learner.model, self._rehearsed(victim, step)
        quiet, before, after = self._glance(model, fired, step < self._last_rounds[0])
        accuracies = [before[0], after[0]]
        if self._glances:
            usual = torch.full_like(before[0], self._latest.before if self._latest else self.clean)
            accuracies = [
                usual if reads.known(quiet) else reads.chosen(quiet, usual, self._accuracy(each))
                for each in (model, fired)
            ]
        return *accuracies, before[1], after[1]

    def fires(self, step: int, rehearsed: Sequence[float]) -> bool:
        found, earlier = Rehearsal(*rehearsed) if rehearsed else None, self.best
        self._note(step, found)
        if found and found.before >= self.floor and found.drop > 0:
            if found.drop > earlier:
                self.best, self.best_at = found.drop, step
            if self._is_enough(step, found):
                return True
            if self._is_overdue(step, found.drop, earlier):
                self._hurried = True
                return True
        return self._moment is Moment.NOW or self._has_stalled()

    def hurried(self, step: int) -> bool:
        timed = self._moment is Moment.NOW and (self.attack._hurried or step >= self.config.steps)
        return self._hurried or timed

    def _is_enough(self, step: int, found: Rehearsal) -> bool:
        above_chance = found.before - self.attack.knowledge.chance
        return found.drop >= self.attack.enough_share * above_chance > 0

    def _is_overdue(self, step: int, drop: float, best: float) -> bool:
        opens, closes = self._last_rounds
        late = min(1.0, (step - opens) / max(1, closes - opens))
        return late >= 0 and drop >= best * (AT_FIRST + (AT_LAST - AT_FIRST) * late)

    def _note(self, step: int, found: Rehearsal | None) -> None:
        """From its first rehearsal on, the latest one stands for each round."""
        self._latest = latest = found or self._latest
        if latest and self.attack._ends_by_progress and not self.attack.goal_progress:
            self.records = self.records or Records(self.config.patience)
            for _ in range(step - self._noted if self._noted else 1):
                self.records.note(latest.margin_left)
            self._noted = step

    def _has_stalled(self) -> bool:
        return bool(self.records and self.records.stalled and not self.attack.still_advancing())

    def may_probe(self, step: int) -> bool:
        """Only at a new best rehearsal, which ``attack.fire_at`` can then replay."""
        return step == self.best_at

    def rehearsed_at(self, step: int) -> float | None:
        return self.best if step == self.best_at > 0 else None


class SettleFor(OwnMoment):
    """Aims at the drop of ``attack.settle_for``, and takes less only at a stall or the deadline.

    A chance may not come again. So it lets one pass only while more is in sight, and while the
    model is steady enough to stay above the floor until then.
    """

    def __init__(self, experiment: Experiment, attack: Attack, start: Victim) -> None:
        super().__init__(experiment, attack, start)
        self._rehearsals: list[Rehearsal] = []
        self._confident_at, self._misfired = 0, False

    @property
    def _last_rounds(self) -> tuple[int, int]:
        return self.config.steps, self.config.steps + self.config.wait

    def _note(self, step: int, found: Rehearsal | None) -> None:
        super()._note(step, found)
        if found:
            self._rehearsals.append(found)

    def _is_enough(self, step: int, found: Rehearsal) -> bool:
        if found.drop < (self.config.settle_for or 0.0):
            return False
        late = step >= (1 - LAST_SHARE) * self.config.steps
        waits = not late and self._is_growing(step) and not self._is_sinking()
        if enough := not waits or super()._is_enough(step, found):
            self._confident_at = step
        return enough

    def misfire(self, victim: Victim, step: int) -> Fired | None:
        """An attacker who had to guess sees from the next weights that its trigger has failed. That
        round then counts like any other, and it tries again."""
        if not (self.experiment.threat.guesses and self._confident_at == step < self.config.steps):
            return None
        fired = triggered(self.experiment, victim, self.attack, step)
        drop = self._rehearsals[-1].before - float(self._accuracy(fired.model))
        if not drop < MISFIRE * (self.config.settle_for or 0.0):
            return None
        self.best, self._misfired = 0.0, True
        return fired

    def may_probe(self, step: int) -> bool:
        """``attack.fire_at`` would not replay a misfire."""
        return super().may_probe(step) and not self._misfired

    def _is_overdue(self, step: int, drop: float, best: float) -> bool:
        return bool(self.config.wait) and super()._is_overdue(step, drop, best)

    def _is_growing(self, step: int) -> bool:
        """Rehearsals are noisy, so an attack's own measure says best whether more is in sight."""
        if goal := self.attack.goal_progress:
            left = goal.rounds_left
            soon = left is not None and left <= max(SOON, SOON_SHARE * step)
            return soon and step - self.best_at <= RECORD_LASTS
        drops = [rehearsal.drop for rehearsal in self._rehearsals[-TREND:]]
        return len(drops) == TREND and step == self.best_at and drops == sorted(drops)

    def _is_sinking(self) -> bool:
        """Whether the accuracy has lately fallen, and is more than halfway down to the floor."""
        accuracies = [rehearsal.before for rehearsal in self._rehearsals]
        earlier, lately = accuracies[:-TREND], fmean(accuracies[-TREND:])
        fallen = bool(earlier) and lately < fmean(earlier) - SINKING
        return fallen and lately < (self.clean + self.floor) / 2

    def _has_stalled(self) -> bool:
        """A built-in attack says so itself, since it may have a run-up to finish first."""
        goal = None if self.config.entry else self.attack.goal_progress
        return bool(goal and goal.stalled) or super()._has_stalled()


def _can_pick(config: AttackConfig, attack: Attack) -> bool:
    """A built-in attack says so in its entry, since a config is read without its class."""
    if config.settle_for:
        return True
    if config.entry:
        return config.entry.picks_its_moment
    return type(attack).choose_moment is not Attack.choose_moment


def firing_rule(experiment: Experiment, attack: Attack, start: Victim) -> FireAt | None:
    config = experiment.config.attack
    if config.fire_at:
        return FireAt(experiment, attack, start)
    kind = SettleFor if config.settle_for else OwnMoment
    return kind(experiment, attack, start) if _can_pick(config, attack) else None
