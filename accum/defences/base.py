"""The hooks through which a defence acts on a round, and the means to calibrate one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from accum.config.defence import DefenceConfig
from accum.data.dataset import Batch, Examples
from accum.errors import InputError
from accum.models.copying import fork
from accum.models.learner import Learner
from accum.models.reads import Scorer

MOST_BATCHES = 10_000


class Screening(NamedTuple):
    """What a defence's ``screen`` makes of an online batch.

    Attributes:
        batch: The examples to train on. None skips the round.
        flagged: The share of the examples that the defence flagged.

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
    score: Scorer = field(default_factory=Scorer)
    # Takes a link's calibration, which a worker may remember from another attack on this seed.
    _once: Callable[[Callable[[], Tensor]], Tensor] = lambda calibrate: calibrate()
    _names: tuple[Sequence[str], Sequence[str]] = ((), ())  # of the classes and of the groups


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
    """No real server knows this. Only ``defence.trigger_norm`` and the guard read it."""
    _unread: list[Tensor] | None = None

    @cached_property
    def model(self) -> nn.Module:
        """A copy of the current model, in eval mode."""
        return self._model().eval()

    @contextmanager
    def _tentatively(self) -> Iterator[list[Tensor]]:
        """For a round on a fork. A GPU then goes on as if no built-in defence skipped or refused
        it, and the caller must discard the result unless all the flags in this list are true."""
        self._unread = []
        try:
            yield self._unread
        finally:
            self._unread = None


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

    secret = False
    """Whether it answers only in real rounds. Every attacker then rehearses on a stand-in, which is
    built from the attacker's own examples."""

    discards: int | Tensor = 0
    """With ``per_client``: how many rows the defence left out or cut down, apart from
    ``clip_clients``. Each counts as flagged. It is read after each round."""

    def __init__(self, context: Context) -> None:
        self.config = context.config

    def _fork(self, shared: Iterable[object]) -> Self:
        return self if self.stateless else fork(self, (*shared, getattr(self, "round", None)))

    def follow(self, real: Self) -> None:
        """With ``secret``: as the attacker's stand-in, copy what is public of the real defence."""

    def _goes_on(self, flag: Tensor) -> bool:
        """Reads whether the round passes this defence, unless that can be left for later."""
        if flag.is_cpu or self.round._unread is None:
            return bool(flag)
        self.round._unread.append(flag)
        return True

    def _flagged_share(self, model: nn.Module, batch: Batch, step: int) -> Tensor | float:
        """What ``screen`` would flag. A built-in detector can tell without a read."""
        return self.screen(model, batch, step).flagged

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


def calibration_batches(context: Context, scores_per_batch: int = 1) -> int:
    """As configured, or more if the rate needs them: n scores resolve no rate under 1/(n + 1)."""
    config = context.config
    needed = (1 / config.false_alarm_rate - 1) / scores_per_batch
    if needed > max(MOST_BATCHES, config.calibration_batches):
        raise InputError(
            f"defence.false_alarm_rate: {config.false_alarm_rate:g} takes {needed:.0f} clean "
            "batches to calibrate; raise it, or set defence.calibration_batches that high"
        )
    return max(config.calibration_batches, math.ceil(needed - 1e-9))


def clean_run(context: Context) -> Iterator[CleanStep]:
    return context.clean_steps(calibration_batches(context))


def lower_threshold(clean_scores: Tensor, rate: float) -> float:
    """A new clean score falls below this with a probability of about ``rate``.

    The k-th smallest of n exchangeable scores is undercut with probability k/(n + 1).
    """
    rank = max(1, int(rate * (len(clean_scores) + 1)))
    return float(torch.kthvalue(clean_scores.flatten().cpu(), rank).values)


def upper_threshold(clean_scores: Tensor | list[float], rate: float) -> float:
    return -lower_threshold(-torch.as_tensor(clean_scores, dtype=torch.float64), rate)
