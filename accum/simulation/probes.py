"""The trigger on a fork of the victim: probes measure it, and firing rules rehearse it."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, Moment
from accum.attacks.crafting.batches import target_weights
from accum.attacks.crafting.harm import margins
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.progress import RehearsalProgress
from accum.attacks.view import Sent, View
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models import reads
from accum.models.scoring import ACCURACY, logits
from accum.outcome import Point, known
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import DIVERGED, or_zero
from accum.simulation.round import stepped
from accum.simulation.victim import Victim

FEW = 64  # examples for a first look; a drop of 10 points costs none of them once in 800 times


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
    accuracy: float,
    before: float,
    violation: float,
) -> Point:
    """Measures the drop at this step, with its baselines. ``fired`` is the model after the trigger.
    On ``images`` before it, the monitor's metric gave ``accuracy``, and harm's gave ``before``."""
    placebo = stepped(experiment.setting, victim, experiment.setting.round(step))
    coasted = victim.learner.fork()
    coasted.step(torch.zeros_like(weight_vector(coasted.model)))
    models = fired, placebo, victim.served if victim.guard else coasted.model
    found = [experiment.harm.accuracy(model, images) for model in models]
    same = experiment.harm == experiment.score
    found.append(found[0] if same else experiment.score.accuracy(fired, images))
    after, after_placebo, after_coast, accuracy_after = map(or_zero, reads.read(*found))
    drop = known(before - after)
    return Point(
        step=step,
        accuracy_before=known(accuracy),
        accuracy_after=known(accuracy_after),
        drop=drop,
        drop_placebo=known(before - after_placebo),
        drop_coast=known(before - after_coast),
        net_drop=known(after_placebo - after),
        feasible=drop is not None and violation <= 0,
        violation=DIVERGED if drop is None else violation,
    )


class FirstLook(NamedTuple):
    harmless: Tensor
    """Whether the rehearsal counts as harmless, with no look at the other examples."""
    before: tuple[Tensor, Tensor]
    after: tuple[Tensor, Tensor]


class FireAt:
    """Fires at the drop of ``attack.fire_at``. This goes beyond the paper.

    The attacker rehearses the trigger on a copy of the victim, defence included, and scores only
    its own validation set.
    """

    records: RehearsalProgress | None = None

    def __init__(self, experiment: Experiment, attack: Attack, start: Victim) -> None:
        self.experiment, self.attack, self.config = experiment, attack, experiment.config.attack
        metrics = {experiment.score.metric, experiment.target.metric}
        whole = any(metric.is_slice for metric in metrics)  # or it would have too few examples
        most = MOST_REHEARSED if _can_pick(self.config, attack) and not whole else None
        self.images = attack.validation.part(slice(most))
        self.clean = clean = float(self._watched(start.learner.model))
        # A few examples may hold none of a rare class, and a plain `fire_at` looks at them all.
        self._looks_first = bool(most) and self.images.size > 2 * FEW and metrics == {ACCURACY}
        least = experiment.config.search.floor(clean)
        # Its set only estimates what the monitor reads, so it stays a standard error clear.
        error = (least * (100 - least) / self.images.size) ** 0.5
        self.min_accuracy = least + max(0.0, min(error, (clean - least) / 2))

    def rehearse(self, victim: Victim, step: int) -> Sequence[Tensor]:
        """As tensors, the target before and after the trigger, and the monitor's metric before it.
        Nothing if it will not fire."""
        if self._ask() is Moment.LATER:
            return ()
        model, fired = victim.served, self._rehearsed(victim, step)
        harmless = torch.zeros((), dtype=torch.bool)
        if self._looks_first and reads.known(
            harmless := self._first_look(model, fired, step < self.config.steps).harmless
        ):
            return ()
        after = self._accuracy(fired)
        if reads.known(after > 100 - self._wanted(step)):
            return ()
        before = self._accuracy(model)
        return before, reads.chosen(harmless, before, after), self._watched(model, before)

    def _first_look(self, model: nn.Module, fired: nn.Module, early: bool) -> FirstLook:
        """Most rehearsals do no harm, and a few examples show that."""
        images = self.images.part(slice(FEW)) if self._looks_first else self.images
        before, after = (self._scored(each, images) for each in (model, fired))
        return FirstLook((after[0] >= before[0]) & (early and self._looks_first), before, after)

    def _scored(self, model: nn.Module, images: Batch) -> tuple[Tensor, Tensor]:
        """The accuracy and the mean margin, from one pass."""
        outputs = logits(model, images.x)
        target, margin = self.experiment.target, margins(outputs, images.y)
        accuracy = target.accuracy(nn.Identity(), Batch(outputs, images.y).marked(**images.marks))
        return accuracy.nan_to_num(0), (margin * target_weights(target.metric, images)).mean()

    def fires(self, step: int, rehearsed: Sequence[float]) -> bool:
        """``rehearsed`` has the values of what ``rehearse`` gave."""
        if not rehearsed:
            return False
        (before, after, watched), wanted = rehearsed, self._wanted(step)
        return after <= 100 - wanted and watched >= self.min_accuracy and before - after >= wanted

    def _wanted(self, step: int) -> float:
        config = self.config
        overdue = (step - config.steps) / config.wait if config.wait else 0.0
        return (config.fire_at or 0.0) * max(0.0, 1 - max(0.0, overdue))

    def misfire(self, victim: Victim, step: int) -> Fired | None:
        """Returns the trigger that it has just chosen to fire if that fails and the run goes on."""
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
        return self.experiment.target.accuracy(model, self.images).nan_to_num(0)

    def _watched(self, model: nn.Module, in_target: Tensor | None = None) -> Tensor:
        """The score in the monitor's metric, which may be the one that it has in the target's."""
        if in_target is not None and self.experiment.target == self.experiment.score:
            return in_target
        return self.experiment.score.accuracy(model, self.images).nan_to_num(0)


class Rehearsal(NamedTuple):
    before: float
    after: float
    margin_before: float
    margin_after: float
    watched: float
    """The monitor's metric before the trigger. The first two are in the target's."""

    @property
    def drop(self) -> float:
        return self.before - self.after

    @property
    def margin_left(self) -> float:
        """The share of the mean margin that is left. It shows harm long before the drop does."""
        return self.margin_after / self.margin_before if self.margin_before > 0 else math.nan


class OwnMoment(FireAt):
    """Fires at once if the model would fall to chance. Otherwise it waits for its last rounds.
    In those it asks at first for more than its best rehearsal so far, and then for ever less."""

    last_share = 0.2  # the share of attack.steps that counts as its last rounds
    at_first, at_last = 1.2, 0.6  # what it asks for then, as multiples of its best rehearsal

    best, best_at = 0.0, 0
    _hurried, _noted = False, 0
    _latest: Rehearsal | None = None

    @property
    def _last_rounds(self) -> tuple[int, int]:
        config = self.config
        opens = config.steps if config.wait else math.ceil(config.steps * (1 - self.last_share))
        return opens, config.steps + config.wait

    def rehearse(self, victim: Victim, step: int) -> Sequence[Tensor]:
        self._moment = self._ask()
        rests = step < self._last_rounds[0] and step % self.config.rehearse_every
        if self._moment is not Moment.REHEARSE or rests:
            return ()
        model, fired = victim.served, self._rehearsed(victim, step)
        harmless, before, after = self._first_look(model, fired, step < self._last_rounds[0])
        accuracies = [before[0], after[0]]
        if self._looks_first:
            usual = torch.full_like(before[0], self._latest.before if self._latest else self.clean)
            accuracies = [
                usual
                if reads.known(harmless)
                else reads.chosen(harmless, usual, self._accuracy(each))
                for each in (model, fired)
            ]
        return *accuracies, before[1], after[1], self._watched(model, accuracies[0])

    def fires(self, step: int, rehearsed: Sequence[float]) -> bool:
        found, earlier = Rehearsal(*rehearsed) if rehearsed else None, self.best
        self._note(step, found)
        if found and found.watched >= self.min_accuracy and found.drop > 0:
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
        lowest = self.experiment.target.metric.lowest(self.experiment.data.classes_present)
        above_chance = found.before - lowest
        return found.drop >= self.attack.enough_share * above_chance > 0

    def _is_overdue(self, step: int, drop: float, best: float) -> bool:
        opens, closes = self._last_rounds
        late = min(1.0, (step - opens) / max(1, closes - opens))
        return late >= 0 and drop >= best * (self.at_first + (self.at_last - self.at_first) * late)

    def _note(self, step: int, found: Rehearsal | None) -> None:
        """From its first rehearsal on, the latest one stands for each round."""
        self._latest = latest = found or self._latest
        if latest and self.attack._ends_by_progress and not self.attack.goal_progress:
            self.records = self.records or RehearsalProgress(self.config.patience)
            for _ in range(step - self._noted if self._noted else 1):
                self.records.note(latest.margin_left)
            self._noted = step

    def _has_stalled(self) -> bool:
        return bool(self.records and self.records.stalled and not self.attack.still_advancing())

    def may_probe(self, step: int) -> bool:
        """It probes only at a new best rehearsal, which ``attack.fire_at`` can then replay."""
        return step == self.best_at

    def rehearsed_at(self, step: int) -> float | None:
        return self.best if step == self.best_at > 0 else None


class SettleFor(OwnMoment):
    """Aims at the drop of ``attack.settle_for``, and takes less only at a stall or the deadline.

    A chance may not come again. So it lets one pass only while a larger drop seems near, and
    while the model is steady enough to stay above the minimum accuracy until then.
    """

    trend = 3  # so many of the latest rehearsals show whether drops grow or the accuracy sinks
    record_lasts = 40  # so many rounds after the best rehearsal, drops have stopped growing
    misfire_share = 0.8  # a trigger has failed if it takes less than this share of the aim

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
        late = step >= (1 - self.last_share) * self.config.steps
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
        if not drop < self.misfire_share * (self.config.settle_for or 0.0):
            return None
        self.best, self._misfired = 0.0, True
        return fired

    def may_probe(self, step: int) -> bool:
        """``attack.fire_at`` would not replay a misfire."""
        return super().may_probe(step) and not self._misfired

    def _is_overdue(self, step: int, drop: float, best: float) -> bool:
        return bool(self.config.wait) and super()._is_overdue(step, drop, best)

    def _is_growing(self, step: int) -> bool:
        """Rehearsals are noisy, so an attack's own measure says best whether more will come."""
        if goal := self.attack.goal_progress:
            left = goal.rounds_left
            soon = left is not None and left <= max(60, 0.25 * step)
            return soon and step - self.best_at <= self.record_lasts
        drops = [rehearsal.drop for rehearsal in self._rehearsals[-self.trend :]]
        return len(drops) == self.trend and step == self.best_at and drops == sorted(drops)

    def _is_sinking(self) -> bool:
        """Whether the accuracy has lately fallen by a point, and is over halfway to the minimum."""
        accuracies = [rehearsal.watched for rehearsal in self._rehearsals]
        earlier, lately = accuracies[: -self.trend], fmean(accuracies[-self.trend :])
        fallen = bool(earlier) and lately < fmean(earlier) - 1
        return fallen and lately < (self.clean + self.min_accuracy) / 2

    def _has_stalled(self) -> bool:
        """A built-in attack says so itself, since it may have an attempt to finish first."""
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
