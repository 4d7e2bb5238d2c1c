"""What the threat model lets an attacker see of one round, and what it may send."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.learner import Learner


class Mean(NamedTuple):
    """Stands for the updates that bring the round's mean to ``target``. A server that only
    averages cannot tell them from any others that do, so they need not be computed."""

    target: Tensor


Sent = Tensor | Mean | None
"""Online, the batch's images. Federated, a row for each malicious client, or one vector that they
all send. None leaves the round honest."""


class Suspicion(NamedTuple):
    """What the detectors make of a batch."""

    flagged: float
    """The share of it that raises an alarm."""
    scores: list[Tensor]
    """Each detector's scores, one an image or one for the batch; lower is more suspect."""


@dataclass
class View:
    """What an attacker sees of one round. accum makes it, and passes it to the attack's hooks.

    Everything here is the attacker's own copy, made when it is first asked for. It also has the
    current ``model``, the ``honest`` clients' updates, and ``rehearse`` to try what it may send.

    Attributes:
        step: The round's number, from 0.
        batch: The round's clean examples. Federated, the malicious clients' come first.
        seed: For the attacker's random choices in this round.
        clip: Applies the server's bound to the round's update.
        suspicion: Online, if a detector screens the batch: gives its answer to some images.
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

    rehearse: Callable[[Sent], nn.Module] = field(init=False)
    """The model that sending this would leave, defences included, but with other random draws."""

    suspicion: Callable[[Tensor], Suspicion] | None = None
    _suspicion: Callable[[Tensor], tuple[Tensor, list[Tensor]]] = field(init=False)
    """The same with the flagged share as a tensor, which takes no read from a GPU."""

    clients: int = 0
    malicious: int = 0
    inspected: bool = False
    outnumbers: bool = False
    clip_clients: Callable[[Tensor], Tensor] = lambda updates: updates
    aggregate: Callable[[Tensor], Tensor | None] = field(init=False)
    """Federated: the round's update if the malicious clients sent this, or None if the server would
    skip the round. It is the first half of ``rehearse``, and far cheaper."""
    _aggregate_or_zero: Callable[[Tensor], Tensor] = field(init=False)
    """The same with zeros in place of None, which takes no read from a GPU."""
    _updates: Callable[[Callable[[Batch], Batch] | None], Tensor] | None = None

    @cached_property
    def learner(self) -> Learner:
        """The model with the optimiser's state, which follows from the weights' history."""
        return self._learner()

    @property
    def model(self) -> nn.Module:
        return self.learner.model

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
