"""The hooks through which an attack acts on a round."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from accum.attacks.crafting.images import Budget
from accum.attacks.crafting.updates import forge, steer
from accum.attacks.view import Mean, Sent, View
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.models.copying import fork
from accum.models.gradients.basic import honest_gradient
from accum.models.scoring import Score, score
from accum.seeds import derive

MOST_REHEARSED = 500  # validation examples on which an attacker scores a rehearsal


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
    score: Callable[[nn.Module, Batch], Score] = score
    monitor_every: int = 1


class Moment(Enum):
    """What an attack that picks its moment makes of the next round."""

    LATER = auto()
    REHEARSE = auto()
    NOW = auto()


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

    _enough = 0.95
    """If it picks its moment: the share of the way down to chance at which it fires at once."""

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

    def _moment(self) -> Moment:
        return Moment.REHEARSE

    def _advancing(self) -> bool:
        """Whether more rounds would bring it nearer to its goal."""
        return False

    def _overridden(self) -> list[str]:
        """The config keys whose value another key has kept from mattering so far."""
        return []

    def _fork(self) -> Self:
        return fork(self, (self.knowledge, *vars(self.knowledge).values()))


# MERGED Whether a slow attack is still getting somewhere.

STEP = 0.03  # the share by which what remains must fall to count
RECENT = 50  # rounds


class Headway:
    def __init__(self, patience: int | None) -> None:
        self._patience = patience or math.inf
        self._mark, self._idle = math.inf, 0

    def note(self, remaining: float) -> None:
        """Once a round, with a positive measure of the way that is left."""
        advanced = remaining < (1 - STEP) * self._mark
        self._mark, self._idle = (remaining, 0) if advanced else (self._mark, self._idle + 1)

    @property
    def given_up(self) -> bool:
        return self._idle >= self._patience

    @property
    def advancing(self) -> bool:
        return self._idle < min(RECENT, self._patience)
