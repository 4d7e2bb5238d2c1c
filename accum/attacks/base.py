"""The hooks through which an attack acts on a round."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from accum.attacks.crafting import Budget
from accum.attacks.forging import forge
from accum.attacks.view import Mean, Sent, View
from accum.config.attack import AttackConfig
from accum.data.images import Batch
from accum.models.copying import fork
from accum.seeds import derive


@dataclass(frozen=True)
class Knowledge:
    """What an attacker has before the first round. It holds no other evaluation set."""

    config: AttackConfig
    validation: Batch
    trigger_batch: Batch
    classes: int
    seed: int
    budget: Budget


class Attack:
    """Sends nothing. A subclass overrides the hooks it needs.

    Attributes are the attack's state. A probe calls ``trigger`` on a copy of them.
    """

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

    def _overridden(self) -> list[str]:
        """The config keys whose value another key has kept from mattering so far."""
        return []

    def _fork(self) -> Self:
        return fork(self, (self.knowledge, *vars(self.knowledge).values()))
