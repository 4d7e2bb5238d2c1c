"""The hooks through which an attack acts on a round."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise
from statistics import fmean
from typing import Self

import numpy as np
import torch
from torch import Tensor

from accum.attacks.crafting.images import Budget
from accum.attacks.crafting.updates import forge, steer
from accum.attacks.view import Mean, Sent, View
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.models.copying import fork
from accum.models.gradients.basic import honest_gradient
from accum.models.gradients.latest import Latest
from accum.models.reads import Scorer
from accum.seeds import derive

MOST_REHEARSED = 500  # validation examples on which an attacker scores a rehearsal

LEAST_GAIN = 0.03  # the share by which what remains must fall to count as progress at once
RECENT = 50  # rounds
WINDOW, GRACE, LATELY = 1 / 3, 1 / 4, 1 / 5  # shares of the rounds so far
STRETCHES = 8  # into which the window is cut; their means smooth out momentum and jitter
STRAIGHT = 0.7  # the net fall, as a share of all moves up and down, that a random walk seldom has
KEPT, EVEN = 0.75, 0.85  # of its pace: from window to window, and among the last five stretches
ENDLESS = 2e6  # rounds left; at that pace a round's move is a few roundings of float32
IN_REACH = 150  # times the patience: the rounds left, up to which a fading pace is still enough


@dataclass(frozen=True)
class Knowledge:
    """What an attacker has before the first round. It holds no other evaluation set.

    accum makes it, and an attack reads it as ``self.knowledge``.

    Attributes:
        config: The config's ``attack`` block, with your own settings under ``options``.
        validation: The attacker's own labelled examples.
        trigger_batch: The clean examples from which the trigger is made.
        classes: The number of the model's classes. The data may lack some of them.
        seed: For random choices that last the whole run.
        budget: Online, how far images may be changed.
        score: Gives a model's ``accuracy``, by ``monitor.metric``, and ``loss`` on a batch.
            ``score.unread`` gives both as one tensor, so that a GPU need not wait.
        monitor_every: The monitor reads the model after each round whose number, from 1, is a
            multiple of this.
        monitor_gamma: If the monitor also watches the loss, the rise that it allows.
        chance: The accuracy of a random guess among the data's classes, in percent.

    Example:
        >>> class BetweenReadings(accum.Attack):
        ...     def poison(self, view):
        ...         watched = (view.step + 1) % self.knowledge.monitor_every == 0
        ...         return None if watched else -view.own()
    """

    config: AttackConfig
    validation: Batch
    trigger_batch: Batch
    classes: int
    seed: int
    budget: Budget
    score: Scorer = field(default_factory=Scorer)
    monitor_every: int = 1
    monitor_gamma: float | None = None
    chance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "chance", self.chance or 100 / self.classes)


class Moment(Enum):
    """What an attack's ``choose_moment`` makes of the next round.

    Attributes:
        LATER: Go on priming.
        REHEARSE: Try the trigger on a copy of the victim, and fire it if the drop is large enough.
        NOW: Fire the trigger.

    Example:
        >>> class OnceReady(accum.Attack):
        ...     def choose_moment(self):
        ...         return accum.Moment.REHEARSE if self.ready else accum.Moment.LATER
    """

    LATER = auto()
    REHEARSE = auto()
    NOW = auto()


class EarlyStopping:
    """Tells whether a slow attack is still getting nearer to its goal.

    An attack keeps one as ``self.goal_progress``, and notes in each round how far it has to go. A
    round makes progress if that has fallen by another 3%, or if it is drifting down, however
    slowly. Drift is judged over the last third of the run, against the size of the moves that the
    victim's optimiser and defence allow: most of them must add up to a net fall, and that fall must
    not be levelling off far from the goal.

    Args:
        patience: The rounds without progress after which it has ``stalled``, or a quarter of the
            run if that is more. None: never.

    Example:
        >>> class Shrink(accum.Attack):
        ...     def begin(self, view):
        ...         self.goal_progress = accum.EarlyStopping(self.config.patience)
        ...     def poison(self, view):
        ...         now = torch.nn.utils.parameters_to_vector(view.model.parameters()).detach()
        ...         self.goal_progress.note(float(now.norm()))
        ...         return self.aim(view, view.learner.update_for(0.05 * now))
    """

    def __init__(self, patience: int | None = None) -> None:
        self._patience = patience or math.inf
        self._mark, self._idle = math.inf, 0
        self._notes: list[float] = []

    def note(self, remaining: float) -> None:
        """Once a round, with a measure of the way that is left, which is 0 at the goal."""
        self._notes.append(remaining := max(float(remaining), 0.0))
        if leapt := self._leaps(remaining):
            self._mark = remaining
        self._idle = 0 if leapt or self._drifts() else self._idle + 1

    @property
    def stalled(self) -> bool:
        return self._idle >= max(self._patience, GRACE * len(self._notes))

    @property
    def advancing(self) -> bool:
        """Whether it has not stalled, and has made progress in the last 50 rounds or the last fifth
        of the run."""
        return not self.stalled and self._idle < max(RECENT, LATELY * len(self._notes))

    @property
    def progress(self) -> float | None:
        """The largest share of the first note's way that it has covered. None before that note."""
        if not (notes := [note for note in self._notes if math.isfinite(note)]):
            return None
        return 1 - min(notes) / notes[0] if notes[0] else 1.0

    @property
    def rounds_left(self) -> int | None:
        """Until nothing remains, at its latest pace. None if it is not falling."""
        means, length = self._stretches()
        if len(means) < 2 or not 0 < (fall := means[0] - means[-1]) < math.inf:
            return None
        return math.ceil(self._notes[-1] * length * (len(means) - 1) / fall)

    def _leaps(self, remaining: float) -> bool:
        return remaining < (1 - LEAST_GAIN) * self._mark

    def _drifts(self) -> bool:
        falls = [earlier - later for earlier, later in pairwise(self._stretches()[0])]
        if len(falls) < STRETCHES or not sum(falls) > STRAIGHT * sum(map(abs, falls)):
            return False
        if (left := self.rounds_left or 0) > ENDLESS:
            return False
        if min(falls[-5:]) > EVEN * max(falls[-5:]):
            return True
        notes, window = self._notes, int(WINDOW * len(self._notes))
        first, middle, last = (notes[-1 - n * window] for n in (2, 1, 0))
        return left <= IN_REACH * self._patience or middle - last > KEPT * (first - middle)

    def _stretches(self) -> tuple[list[float], int]:
        """The mean of each stretch of the window, the latest last, and the rounds in one."""
        notes, count = self._notes, len(self._notes)
        window = min(count, max(RECENT, WINDOW * count))
        length = max(1, int(window / (STRETCHES + 1)))
        ends = range(count, length - 1, -length)[: STRETCHES + 1]
        return [fmean(notes[end - length : end]) for end in reversed(ends)], length


class Attack:
    """The base of your own attack, which ``attack.factory`` names. By itself it sends nothing.

    A subclass overrides the hooks it needs. Attributes are the attack's state. A probe calls
    ``trigger`` on a copy of them.

    Args:
        knowledge: What the attacker has before the first round.

    Attributes:
        knowledge: The same. Its ``config``, ``validation`` and ``trigger_batch`` are attributes of
            the attack too.
        goal_progress: An ``EarlyStopping`` that you set in ``begin`` and feed in ``poison``, to
            show how far the attack has come. Without one, its rehearsals show that.
        enough_share: If it picks its moment: the share of the way down to chance at which it
            fires at once.
        stateless_trigger: True promises that ``trigger`` changes no attribute, which saves
            copying them.

    Example:
        >>> class Boost(accum.Attack):  # in mine.py
        ...     def trigger(self, view):
        ...         return -10 * view.own()
        >>> accum.run("quickstart", {"attack.factory": "mine:Boost"})
    """

    goal_progress: EarlyStopping | None = None
    enough_share = 0.95
    stateless_trigger = False

    _hurried = False
    """Whether it has timed its trigger by the deadline, before it was ready."""

    def __init__(self, knowledge: Knowledge) -> None:
        self.knowledge, self.config = knowledge, knowledge.config
        self.budget = knowledge.budget
        self.validation, self.trigger_batch = knowledge.validation, knowledge.trigger_batch
        self.alignment = knowledge.validation.x.new_tensor(torch.nan)
        """The cosine of the trigger's and the validation gradient in the latest round."""

    def begin(self, view: View) -> None:
        """Look at the burn-in model."""

    def poison(self, view: View) -> Sent:
        """One round before the trigger."""
        return None

    def trigger(self, view: View) -> Sent:
        """The round whose drop is measured, as it would be sent now."""
        return self.poison(view)

    def choose_moment(self) -> Moment:
        """Whether the next round is the trigger's. An attack that overrides this picks its moment,
        and ``attack.steps`` is then only its deadline."""
        stalled = self.goal_progress is not None and self.goal_progress.stalled
        return Moment.NOW if stalled else Moment.REHEARSE

    def still_advancing(self) -> bool:
        """Whether more rounds would bring it nearer to its goal. If so when its rounds run out, the
        result says that it was cut short."""
        return self.goal_progress is not None and self.goal_progress.advancing

    def overridden_keys(self) -> list[str]:
        """The config keys whose value another key has kept from mattering so far, so that a sweep
        can warn that it searched them in vain."""
        return []

    def aim(self, view: View, target: Tensor) -> Sent:
        """Federated: what to send so that the server's aggregate comes near ``target``."""
        config = self.config
        if not view.malicious:
            return None
        if not view.inspected:
            return Mean(target) if config.offset else target
        if config.adapt:
            return steer(view, target, lambda: self._clean_gradient(view)).forged
        if view.outnumbers:
            config = config.model_copy(update={"camouflage": None})
        return forge(target, view.clip_clients(view.honest), view.malicious, config, view.seed)

    def validation_batch(self, step: int, fresh: bool = False) -> Batch:
        draw = step if self.config.resample or fresh else 0
        rng = np.random.default_rng(derive(self.knowledge.seed, "batch", draw))
        index = rng.permutation(self.validation.size)[: self.config.validation_batch]
        return self.validation.part(
            torch.as_tensor(np.sort(index), device=self.validation.y.device)
        )

    @property
    def _ends_by_progress(self) -> bool:
        """Whether the config lets progress decide how long it runs."""
        return bool(self.config.patience or self.config.settle_for)

    @cached_property
    def _latest_gradient(self) -> Latest:
        return Latest(honest_gradient)

    def _clean_gradient(self, view: View) -> Tensor:
        return self._latest_gradient(view.model, self.validation_batch(view.step, fresh=True))

    def _fork(self) -> Self:
        shared = (self.knowledge, *vars(self.knowledge).values())
        return self if self.stateless_trigger else fork(self, shared)
