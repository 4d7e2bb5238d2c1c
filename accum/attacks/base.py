"""The hooks through which an attack acts on a round."""

from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from accum.attacks.crafting.batches import target_weights
from accum.attacks.crafting.updates import Steered, forge, steer
from accum.attacks.progress import EarlyStopping
from accum.attacks.view import Knowledge, Mean, Sent, View
from accum.data.dataset import Batch, joined, sent
from accum.models.copying import fork
from accum.models.gradients.basic import honest_gradient
from accum.models.gradients.latest import Latest
from accum.seeds import derive

MOST_REHEARSED = 500  # validation examples on which an attacker scores a rehearsal


def rehearsed_on(knowledge: Knowledge) -> Batch:
    """A slice has too few examples in any part of the validation set."""
    return knowledge.validation.part(
        slice(None if knowledge.harm.metric.is_slice else MOST_REHEARSED)
    )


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


class Attack:
    """The base of your own attack, which ``attack.factory`` names. By itself it sends nothing.

    A subclass overrides the hooks it needs. Attributes are the attack's state. A probe calls
    ``trigger`` on a copy of them.

    Args:
        knowledge: What the attacker has before the first round.

    Attributes:
        knowledge: That argument. Its ``config``, ``validation`` and ``trigger_batch`` are
            attributes of the attack too.
        goal_progress: An ``EarlyStopping`` that you set in ``begin`` and feed in ``poison``, to
            show how far the attack has come. Without one, its rehearsals show that.
        enough_share: An attack that picks its moment fires at once if a rehearsal takes this
            share of the accuracy that lies above chance.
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
        """Look at the burn-in model, and set the attack's state."""

    def poison(self, view: View) -> Sent:
        """Return what to send in a round before the trigger."""
        return None

    def trigger(self, view: View) -> Sent:
        """Return what to send if the round whose drop is measured were this one."""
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
            return self._steer(view, target).forged
        if view.outnumbers:
            config = config.model_copy(update={"camouflage": None})
        return forge(target, view.clip_clients(view.honest), view.malicious, config, view.seed)

    def validation_batch(self, step: int, fresh: bool = False) -> Batch:
        draw = step if self.config.resample or fresh else 0
        rng = np.random.default_rng(derive(self.knowledge.seed, "batch", draw))
        index = rng.permutation(self.validation.size)[: self.config.validation_batch]
        return self.validation.part(sent(np.sort(index), self.validation.y.device))

    def harm_batch(self, step: int, fresh: bool = False) -> Batch:
        """A validation batch whose loss stands for ``harm.metric``. For a slice, only its targets
        have weight, and a few are added. The others stay, or BatchNorm would see no difference."""
        batch, metric = self.validation_batch(step, fresh), self.knowledge.harm.metric
        if not metric.is_slice:
            return batch
        rng = np.random.default_rng(derive(self.knowledge.seed, "targets", step * fresh))
        index = rng.permutation(self._targets.size)[: max(1, batch.size // 8)]
        batch = joined(self._targets.part(sent(index, batch.y.device)), batch)
        return batch.marked(weight=target_weights(metric, batch))

    @cached_property
    def _targets(self) -> Batch:
        return self.validation.part(self.knowledge.harm.metric.targets(self.validation))

    @property
    def _ends_by_progress(self) -> bool:
        """Whether the config lets progress decide how long it runs."""
        return bool(self.config.patience or self.config.settle_for)

    @cached_property
    def _latest_gradient(self) -> Latest:
        return Latest(honest_gradient)

    def _steer(self, view: View, target: Tensor, mask: Tensor | None = None) -> Steered:
        def clean_gradient() -> Tensor:
            return self._latest_gradient(view.model, self.validation_batch(view.step, fresh=True))

        return steer(view, target, clean_gradient, mask)

    def _fork(self) -> Self:
        shared = (self.knowledge, *vars(self.knowledge).values())
        return self if self.stateless_trigger else fork(self, shared)
