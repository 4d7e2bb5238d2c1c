"""What a round needs from the setting in which it is played."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.attacks.crafting.images import Budget
from accum.attacks.view import Sent, View
from accum.config.schema import Config
from accum.data.dataset import Batch, Examples, joined
from accum.data.stream import Stream
from accum.defences.base import Round
from accum.defences.chain import Alarm
from accum.errors import InputError
from accum.models.gradients.basic import weights
from accum.seeds import derive
from accum.simulation.victim import Victim


class RoundInputs(NamedTuple):
    """A round as it would be without the attacker."""

    step: int
    batch: Batch
    seed: int | None
    """The seed of the victim's random choices. None goes on with the present generator."""
    attack_seed: int = 0
    senders: Sequence[int] = ()
    """The round's clients, the malicious ones first."""
    malicious: int = 0
    later: Sequence[Batch] = ()
    """The batches of the clients' further local steps."""
    is_trigger: bool = False


def spliced(own: Batch, count: int, others: Batch) -> Batch:
    """The first ``count`` examples of one batch, and the rest of the other."""
    return joined(own.part(slice(count)), others.part(slice(count, None)))


def _remembering(update_on: Callable[[Batch], Tensor]) -> Callable[[Batch], Tensor]:
    """An attacker asks a defence many times a round, and its trusted batch stays the same."""
    known: list[tuple[Batch, Tensor]] = []

    def remembered(batch: Batch) -> Tensor:
        if not (known and known[0][0] is batch):
            known[:] = [(batch, update_on(batch))]
        return known[0][1].clone()

    return remembered


class Contributions(ABC):
    """What reaches the server in one round. Nothing is computed until someone looks at it."""

    def __init__(self, config: Config, victim: Victim, draw: RoundInputs) -> None:
        self.config, self.victim, self.draw = config, victim, draw
        self.model = victim.learner.model
        # Nothing in it refers back to this object, which would keep the rows from being freed.
        self.now = Round(
            draw.step,
            list(draw.senders) or None,
            partial(copy.deepcopy, self.model),
            partial(self.update_on, config, self.model),
            draw.is_trigger,
        )
        self.asked = replace(self.now, update_on=_remembering(self.now.update_on))
        """The round as the copies of the defences see it, which the attacker queries."""

    def view(self) -> View:
        draw, victim = self.draw, self.victim
        return View(
            draw.step,
            draw.batch.each(torch.clone),
            draw.seed if self.config.attack.foresight and draw.seed else draw.attack_seed,
            lambda update: victim.defences.fork().clip(update, self.asked)[0],
            victim.learner.fork,
            partial(copy.deepcopy, victim.served) if victim.guard else None,
        )

    @staticmethod
    @abstractmethod
    def update_on(config: Config, model: nn.Module, batch: Batch) -> Tensor:
        """What an honest participant with these examples would contribute. It leaves no trace."""

    @abstractmethod
    def admit(self, sent: Sent) -> None:
        """Put what the attacker sent in the place of its share, cut back to its budget."""

    @abstractmethod
    def through_defences(self) -> tuple[Tensor | None, Alarm]:
        """The round's update, or None to skip it. BatchNorm's statistics follow the examples."""

    def checked(self, sent: object, *shapes: tuple[int, ...]) -> Tensor:
        if isinstance(sent, Tensor) and sent.shape in shapes:
            return sent.detach().to(weights(self.model)[0])
        found = tuple(sent.shape) if isinstance(sent, Tensor) else type(sent).__name__
        raise InputError(
            f"the attack {self.config.attack.source} returned {found}; in attack.setting: "
            f"{self.config.attack.setting} it must return None or a tensor of the shape "
            + " or ".join(map(str, shapes))
        )


class Setting(ABC):
    """Draws the rounds of one stream, and knows what they are made of."""

    stream: Stream
    fires_any_time = True

    def __init__(
        self, config: Config, images: Examples, purpose: str, budget: Budget, device: torch.device
    ) -> None:
        self.config, self.budget = config, budget
        self._open(images, derive(config.seed, purpose), device)

    @abstractmethod
    def _open(self, images: Examples, seed: int, device: torch.device) -> None:
        """Set ``stream``."""

    @abstractmethod
    def contributions(self, victim: Victim, draw: RoundInputs) -> Contributions: ...

    @abstractmethod
    def poisoned_share(self) -> float:
        """How much of a round is the attacker's."""

    @abstractmethod
    def paper_scales(self) -> Sequence[float]: ...

    @abstractmethod
    def guessed(self, draw: RoundInputs, name: str) -> RoundInputs:
        """Another stream's round, with this one's examples in place of all but the attacker's."""

    def round(self, step: int) -> RoundInputs:
        seed = derive(self.config.seed, "round", step)
        return RoundInputs(step, self.stream.batch(step), seed, seed + 1)

    def trigger_round(self, step: int, inspected: bool, rehearsal: bool = False) -> RoundInputs:
        """A rehearsal is the same round with other luck: other noise, other honest examples."""
        seed = attack_seed = derive(self.config.seed, "trigger", step)
        if not self.config.attack.foresight:
            attack_seed = derive(self.config.seed, "trigger's crafting", step)
            seed = derive(self.config.seed, "rehearsal", step) if rehearsal else seed
        return RoundInputs(step, self.stream.trigger(), seed, attack_seed, is_trigger=True)

    def may_fire(self, step: int) -> bool:
        """False while the attacker waits for a better round."""
        return True
