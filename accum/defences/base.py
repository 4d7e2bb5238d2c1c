"""The hooks through which a defence acts on a round."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from accum.config.defence import DefenceConfig
from accum.data.dataset import Batch, Examples
from accum.models.copying import fork
from accum.models.learner import Learner
from accum.models.scoring import Score, score


class Screening(NamedTuple):
    """What a defence's ``screen`` makes of an online batch.

    Attributes:
        batch: The examples to train on. None skips the round.
        flagged: The share of the examples that raised an alarm.

    Example:
        >>> class NoBrightImages(accum.Defence):
        ...     def screen(self, model, batch, step):
        ...         bright = batch.x.flatten(1).mean(1) > 0.5
        ...         kept = None if bright.all() else batch.part(~bright)
        ...         return accum.Screening(kept, float(bright.float().mean()))
    """

    batch: Batch | None
    flagged: float = 0.0


class CleanStep(NamedTuple):
    before: nn.Module
    batch: Batch
    after: nn.Module


@dataclass(frozen=True)
class Context:
    """What a defender knows before the stream starts. It holds no evaluation set.

    accum makes it, and passes it to the defence's ``__init__``.

    Attributes:
        config: The config's ``defence`` block, with your own settings under ``options``.
        learner: A fork of the victim as burn-in left it.
        earlier: The model half way through burn-in; None when a checkpoint stood in for burn-in.
        trusted: The training images that ``Defence.reserves`` kept out of the stream.
        clean_batch: Gives the n-th batch of a clean stream that is the defender's own.
        tolerated: How many malicious clients to allow for.
        device: Where the model is.
        clean_steps: Trains a fork of the victim on so many of those batches, behind the earlier
            links of the chain. The model moves while it learns, so a threshold set on the burn-in
            model alone would be too tight from the second round on.
        clean_updates: Federated: the same rounds' updates, one a row, as they reach this link.
        score: Gives a model's ``accuracy``, by ``monitor.metric``, and ``loss`` on a batch.

    Example:
        >>> class Calibrated(accum.Defence):
        ...     per_client = True
        ...     def __init__(self, context):
        ...         super().__init__(context)
        ...         self.limit = max(rows.abs().max() for rows in context.clean_updates(20))
        ...     def clip_clients(self, updates):
        ...         return updates.clamp(-self.limit, self.limit)
    """

    config: DefenceConfig
    learner: Learner
    earlier: nn.Module | None
    trusted: Examples
    clean_batch: Callable[[int], Batch]
    tolerated: int
    device: torch.device
    clean_steps: Callable[[int], Iterator[CleanStep]] = lambda rounds: iter(())
    clean_updates: Callable[[int], Iterator[Tensor]] = lambda rounds: iter(())
    score: Callable[[nn.Module, Batch], Score] = score


@dataclass
class Round:
    """What a defence knows of the present round."""

    step: int
    senders: list[int] | None
    """The client behind each row. None online, and once rows have been merged or dropped."""
    _model: Callable[[], nn.Module]
    update_on: Callable[[Batch], Tensor]
    """The update that an honest participant with these examples would send."""
    _is_trigger: bool = False
    """No real server knows this. Only ``defence.trigger_norm`` reads it."""

    @cached_property
    def model(self) -> nn.Module:
        """A copy of the current model, in eval mode."""
        return self._model().eval()


class Defence:
    """The base of your own defence, which ``defence.factory`` names. By itself it does nothing.

    A subclass overrides the hooks it needs; they run in the order written here. Attributes are the
    defence's state: a probe works on a copy of them, and a rollback of the victim restores them.

    Args:
        context: What the defender knows before the stream starts.

    Example:
        >>> class Clamp(accum.Defence):  # in mine.py
        ...     def clip(self, update):
        ...         return update.clamp(-0.01, 0.01)
        >>> accum.audit("demo", defences=["mine:Clamp"])
    """

    round: Round
    """Set before each hook runs."""

    stateless = False
    """True promises that no hook changes an attribute, which saves copying them."""

    per_client = False
    """Whether the server looks at clients one by one. Only then are their updates computed."""

    discards = 0
    """With ``per_client``: how many rows the defence left out or cut down, apart from
    ``clip_clients``. Each is an alarm. It is read after each round."""

    def __init__(self, context: Context) -> None:
        self.config = context.config

    def _fork(self, shared: Iterable[object]) -> Self:
        return self if self.stateless else fork(self, (*shared, getattr(self, "round", None)))

    @classmethod
    def overrides(cls, hook: str) -> bool:
        return getattr(cls, hook) is not getattr(Defence, hook)

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        """How many training images the defence keeps as trusted. The stream then leaves them out:
        a defence that had seen the clean stream would tell poison from it too easily."""
        return 0

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        """Online: filter or correct the images."""
        return Screening(batch)

    def clip_clients(self, updates: Tensor) -> Tensor:
        """With ``per_client``: bound each row on its own. The attacker knows this step."""
        return updates

    def preaggregate(self, updates: Tensor) -> Tensor:
        """With ``per_client``: new rows from all of them together, for the next link."""
        return updates

    def aggregate(self, updates: Tensor) -> Tensor | None:
        """With ``per_client``: one update from the clients' rows. None skips the round."""
        return updates.mean(0)

    def clip(self, update: Tensor) -> Tensor:
        """Bound the round's update. The attacker knows this step."""
        return update

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        """Whether the step stands. If not, weights, buffers and all state are rolled back.

        ``defence.rollback_momentum`` says what becomes of the momentum.
        """
        return True

    def anomaly(self, model: nn.Module, batch: Batch) -> Tensor | None:
        """A detector's scores, one an image or one for the batch; lower is more suspect."""
        return None


class Tolerant(Defence):
    """A rule that is told how many malicious clients to allow for."""

    per_client = stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.tolerated = context.tolerated


class Trusting(Defence):
    """A rule that keeps ``defence.trusted`` examples of its own."""

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        return config.trusted

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.trusted = context.trusted.batch(slice(None), context.device)
