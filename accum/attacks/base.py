"""The hooks through which an attack acts on a round."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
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
from accum.models.reads import Scorer
from accum.seeds import derive

MOST_REHEARSED = 500  # validation examples on which an attacker scores a rehearsal
LEAST_GAIN = 0.03  # the share by which what remains must fall to count as progress
RECENT = 50  # rounds


@dataclass(frozen=True)
class Knowledge:
    """What an attacker has before the first round. It holds no other evaluation set.

    accum makes it, and an attack reads it as ``self.knowledge``.

    Attributes:
        config: The config's ``attack`` block, with your own settings under ``options``.
        validation: The attacker's own labelled examples.
        trigger_batch: The clean examples from which the trigger is made.
        classes: The number of classes.
        seed: For random choices that last the whole run.
        budget: Online, how far images may be changed.
        score: Gives a model's ``accuracy``, by ``monitor.metric``, and ``loss`` on a batch.
        monitor_every: The monitor reads the model after each round whose number, from 1, is a
            multiple of this.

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
    round makes progress if that is 3% less than at the last round that did.

    Args:
        patience: The rounds without progress after which it has ``stalled``. None: never.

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

    def note(self, remaining: float) -> None:
        """Once a round, with a positive measure of the way that is left."""
        advanced = remaining < (1 - LEAST_GAIN) * self._mark
        self._mark, self._idle = (remaining, 0) if advanced else (self._mark, self._idle + 1)

    @property
    def stalled(self) -> bool:
        return self._idle >= self._patience

    @property
    def advancing(self) -> bool:
        """Whether it has not stalled, and has made progress in the last 50 rounds."""
        return self._idle < min(RECENT, self._patience)


class Attack:
    """The base of your own attack, which ``attack.factory`` names. By itself it sends nothing.

    A subclass overrides the hooks it needs. Attributes are the attack's state. A probe calls
    ``trigger`` on a copy of them.

    Args:
        knowledge: What the attacker has before the first round.

    Example:
        >>> class Boost(accum.Attack):  # in mine.py
        ...     def trigger(self, view):
        ...         return -10 * view.own()
        >>> accum.run("quickstart", {"attack.factory": "mine:Boost"})
    """

    goal_progress: EarlyStopping | None = None
    """Set it in ``begin`` and feed it in ``poison``, to show how far the attack has come."""

    enough_share = 0.95
    """If it picks its moment: the share of the way down to chance at which it fires at once."""

    stateless_trigger = False
    """True promises that ``trigger`` changes no attribute, which saves copying them."""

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
        """The config keys whose value another key has kept from mattering so far."""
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

    def _clean_gradient(self, view: View) -> Tensor:
        return honest_gradient(view.model, self.validation_batch(view.step, fresh=True))

    def _fork(self) -> Self:
        shared = (self.knowledge, *vars(self.knowledge).values())
        return self if self.stateless_trigger else fork(self, shared)
