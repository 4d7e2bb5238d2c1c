"""What the threat model lets an attacker know and see, and what it may send."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from torch import Tensor, nn

from accum.attacks.crafting.images import Budget
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.learner import Learner
from accum.models.reads import Scorer


class Mean(NamedTuple):
    """Stands for the updates that bring the round's mean to ``target``. A server that only
    averages cannot tell them from any others that do, so they need not be computed."""

    target: Tensor


Sent = Tensor | Batch | Mean | None
"""Online, the batch's images, or a ``Batch`` with its labels too. Federated, a row for each
malicious client, or one vector that they all send. None leaves the round honest."""


class Suspicion(NamedTuple):
    """What the detectors make of a batch."""

    flagged: float
    """The share of it that they flag."""
    scores: list[Tensor]
    """Each detector's scores, one an image or one for the batch; lower is more suspect."""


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
        chance: The accuracy of a random guess among the data's classes, in percent. It is 0 if
            the monitor watches a single class or group.
        harm: Like ``score``, but by ``attack.target`` or ``harm.metric``.
            ``harm.metric.targets(batch)`` marks the examples whose wrong answers lower it.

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
    harm: Scorer = field(default_factory=Scorer)

    def __post_init__(self) -> None:
        object.__setattr__(self, "chance", self.chance or self.score.metric.lowest(self.classes))


@dataclass
class View:
    """What an attacker sees of one round. accum makes it, and passes it to the attack's hooks.

    Everything here is the attacker's own copy, made when it is first asked for. It also has the
    current ``model``, the ``honest`` clients' updates, and ``rehearse`` to try what it may send.
    Online, if a detector screens the batch, ``suspicion`` gives its answer to some images.

    Attributes:
        step: The round's number, from 0.
        batch: The round's clean examples. Federated, the malicious clients' come first.
        seed: For the attacker's random choices in this round.
        clip: Applies the server's bound to the round's update.
        clients: Federated: the number of clients in the round.
        malicious: How many of them are the attacker's.
        inspected: Whether the server looks at the clients one by one.
        outnumbers: Whether there are more malicious clients than the aggregator withstands.
        clip_clients: Applies the server's bound to each client's update.

    Example:
        >>> class Opposing(accum.Attack):
        ...     def poison(self, view):
        ...         return view.clip(-view.honest.mean(0))
    """

    step: int
    batch: Batch
    seed: int
    clip: Callable[[Tensor], Tensor]
    _learner: Callable[[], Learner]
    _served: Callable[[], nn.Module] | None = None

    rehearse: Callable[[Sent], nn.Module] = field(init=False)
    """The model that sending this would leave, defences included, but with other random draws.
    Behind the guard, that is the served model after a trigger, and otherwise the trainer's."""

    suspicion: Callable[[Tensor], Suspicion] | None = field(init=False, default=None)

    clients: int = 0
    malicious: int = 0
    inspected: bool = False
    outnumbers: bool = False
    clip_clients: Callable[[Tensor], Tensor] = lambda updates: updates
    aggregate: Callable[[Tensor], Tensor | None] = field(init=False)
    """Federated: the round's update if the malicious clients sent this, or None if the server would
    skip the round. It is the first half of ``rehearse``, and far cheaper."""
    _aggregate_or_zero: Callable[[Tensor], Tensor] = field(init=False)
    """Like ``aggregate``, but it gives zeros in place of None, so a GPU need not wait."""
    _updates: Callable[[Callable[[Batch], Batch] | None], Tensor] | None = None

    @cached_property
    def learner(self) -> Learner:
        """The model with the optimiser's state, which follows from the weights' history."""
        return self._learner()

    @property
    def model(self) -> nn.Module:
        return self.learner.model

    @cached_property
    def served(self) -> nn.Module:
        """The model in use. Behind the guard it is the last that was accepted, and otherwise it is
        ``model``."""
        return self._served() if self._served else self.model

    @cached_property
    def honest(self) -> Tensor:
        """Federated: the honest clients' updates, one a row."""
        return self._rows(None)[self.malicious :].clone()

    def own(self, change: Callable[[Batch], Batch] | None = None) -> Tensor:
        """Federated: the updates that the malicious clients get by training honestly, on their
        examples as they are or after ``change``."""
        return self._rows(change)[: self.malicious].clone()

    def _rows(self, change: Callable[[Batch], Batch] | None) -> Tensor:
        if self._updates is None:
            raise InputError(
                "the attack reads clients' updates, so it needs attack.setting: federated"
            )
        return self._updates(change)


Sender = Callable[[View], Sent]
