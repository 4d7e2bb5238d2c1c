"""What every built-in attack does that primes the model and then picks its moment."""

import math

from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, Moment
from accum.attacks.crafting.vectors import TINY
from accum.attacks.progress import EarlyStopping
from accum.attacks.view import Knowledge, View
from accum.data.dataset import Batch


class PrimingAttack(Attack):
    """It notes its progress in each round, rehearses while ``ready``, and fires if it stalls.

    A subclass's class attributes are its tuned parameters.
    """

    stateless_trigger = True
    ready = False
    always_notes_progress = True  # if not, it does so only when the config asks for early stopping
    usable_gamma = 0.6  # the share of monitor.gamma that it uses, as it only estimates the loss
    gamma_in_points = 2.5  # the lost accuracy that such a rise of the loss counts as

    def __init__(self, knowledge: Knowledge) -> None:
        super().__init__(knowledge)
        self.checked = self.validation.part(slice(MOST_REHEARSED))
        """The examples on which it estimates what the monitor will read."""
        if self.always_notes_progress or self._ends_by_progress:
            self.goal_progress = EarlyStopping(self.config.patience)

    def choose_moment(self) -> Moment:
        if self.gives_up():
            return Moment.NOW
        return Moment.REHEARSE if self.ready else Moment.LATER

    def gives_up(self) -> bool:
        return self.goal_progress is not None and self.goal_progress.stalled

    def note_progress(self, remaining: float | Tensor) -> None:
        if self.goal_progress:
            self.goal_progress.note(float(remaining))

    def score_clean(self, model: nn.Module) -> None:
        """Scores the burn-in model, and from that sets the drop to aim at and the loss limit."""
        config, gamma = self.config, self.knowledge.monitor_gamma
        self.clean, self.clean_loss = self.knowledge.score(model, self.checked)
        self.loss_limit = math.inf if gamma is None else self.clean_loss + self.usable_gamma * gamma
        if config.reads("enough"):
            self.enough_share = config.enough
        elif config.reads("fall"):
            above_chance = max(self.clean - self.knowledge.chance, TINY)
            self.enough_share = min(self.enough_share, config.fall / above_chance)

    def monitored_accuracy(self, model: nn.Module, examples: Batch | None = None) -> Tensor:
        """If the monitor watches the loss too, a rise of that counts as lost accuracy. So an attack
        that keeps this figure up passes both checks."""
        accuracy, loss = self.knowledge.score.unread(model, examples or self.checked)
        if self.knowledge.monitor_gamma is None:
            return accuracy
        spent = (loss - self.clean_loss) / max(self.loss_limit - self.clean_loss, 1e-9)
        return accuracy.minimum(self.clean - self.gamma_in_points * spent.clamp(max=2))

    def unwatched_rounds(self, view: View) -> int:
        """How many rounds follow this one before the monitor reads the model."""
        every = self.knowledge.monitor_every
        return every - 1 - view.step % every
