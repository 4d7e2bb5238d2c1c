"""What an attacker expects the monitor to make of a model."""

import torch
from torch import Tensor, nn

from accum.attacks.base import Knowledge
from accum.data.dataset import Batch

USABLE = 0.6  # of the monitor's γ, since the attacker's examples only estimate the loss
POINTS = 2.5  # of accuracy, which that rise counts as; about what the attacks let go


class Lookout:
    """``model`` is the burn-in model, and ``examples`` are the attacker's own."""

    def __init__(self, knowledge: Knowledge, model: nn.Module, examples: Batch) -> None:
        self._score, self._gamma = knowledge.score, knowledge.monitor_gamma
        self.clean, self._loss = knowledge.score(model, examples)

    @property
    def highest_loss(self) -> float:
        return torch.inf if self._gamma is None else self._loss + USABLE * self._gamma

    def standing(self, model: nn.Module, examples: Batch) -> Tensor:
        """The accuracy. If the monitor watches the loss too, a rise of that counts as lost points,
        so an attack that guards this figure guards both."""
        accuracy, loss = self._score.unread(model, examples)
        if self._gamma is None:
            return accuracy
        spent = (loss - self._loss) / max(self.highest_loss - self._loss, 1e-9)
        return accuracy.minimum(self.clean - POINTS * spent.clamp(max=2))
