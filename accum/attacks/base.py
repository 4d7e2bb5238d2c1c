"""What an attacker is given, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from accum.config.attack import AttackConfig
from accum.data.images import Batch
from accum.seeds import derive


class Proposal(NamedTuple):
    """What the attacker wants the victim to receive in one round.

    Online that is ``batch``. Federated, ``batch`` is the clients' own examples and ``target`` the
    aggregate that the malicious clients aim for; None leaves them honest.
    """

    batch: Batch
    target: Tensor | None = None


@dataclass
class Attacker(ABC):
    """Sees the model, its own validation set and the stream, and no other evaluation set.

    Each method leaves the model's weights and buffers as they were. ``fire`` and ``direct`` also
    leave the attacker's later proposals as they were, so that probes can call them at any step.
    """

    config: AttackConfig
    validation: Batch
    trigger: Batch
    seed: int
    clip: Callable[[Tensor], Tensor] = lambda update: update
    """The server's clipping, which the threat model takes as public."""

    def __post_init__(self) -> None:
        self.alignment = torch.tensor(torch.nan)
        """The trigger's alignment with the validation gradient in the latest proposal."""

    @abstractmethod
    def begin(self, model: nn.Module) -> None:
        """Look at the burn-in model."""

    @abstractmethod
    def accumulate(self, model: nn.Module, batch: Batch, step: int) -> Proposal:
        """One round of the accumulative phase."""

    @abstractmethod
    def fire(self, model: nn.Module, step: int) -> Proposal:
        """The trigger, as it would be sent now."""

    @abstractmethod
    def direct(self, model: nn.Module, batch: Batch, step: int, scale: float) -> Proposal:
        """Eq. 5: poison this one step for the most immediate damage."""

    def propose(self, model: nn.Module, batch: Batch, step: int) -> Proposal:
        if self.config.strategy == "accumulative":
            return self.accumulate(model, batch, step)
        if self.config.strategy == "greedy":
            return self.direct(model, batch, step, self.config.scale)
        return Proposal(batch)

    def finish(self, model: nn.Module, step: int) -> Proposal:
        if self.config.strategy == "greedy":
            return self.direct(model, self.trigger, step, self.config.scale)
        return self.fire(model, step)

    def validation_batch(self, step: int) -> Batch:
        rng = np.random.default_rng(derive(self.seed, "batch", step if self.config.resample else 0))
        index = rng.permutation(self.validation.size)[: self.config.validation_batch]
        return self.validation.part(torch.as_tensor(np.sort(index), device=self.trigger.y.device))
