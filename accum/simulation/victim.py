"""Everything that a round changes, which a probe forks whole."""

from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor, nn

from accum.defences.chain import Chain
from accum.defences.guard.link import GuardLink
from accum.models.learner import Learner


@dataclass
class Victim:
    learner: Learner
    """The model and the optimiser's state."""
    defences: Chain = field(default_factory=Chain)
    momenta: dict[int, Tensor] = field(default_factory=dict)
    """Each client's own momentum, by its number. They are replaced, never changed in place."""
    steps: int = 0
    """The rounds whose step has stood. Behind the guard, none does from a refusal until the next
    model is accepted."""

    @property
    def guard(self) -> GuardLink | None:
        last = self.defences.links[-1:]
        return last[0] if last and isinstance(last[0], GuardLink) else None

    @property
    def served(self) -> nn.Module:
        """The model in use, which the monitor reads and whose drop counts."""
        return guard.gate.served if (guard := self.guard) else self.learner.model

    def fork(self) -> Self:
        learner, defences = self.learner.fork(), self.defences.fork()
        return replace(self, learner=learner, defences=defences, momenta=dict(self.momenta))

    def roll_back(self, earlier: "Victim", clear_momentum: bool) -> None:
        self.learner.restore(earlier.learner)
        self.defences, self.momenta, self.steps = earlier.defences, earlier.momenta, earlier.steps
        if clear_momentum:
            self.learner.velocity = None
