"""The guard as the last link of a simulated defence."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from accum.config.defence import DefenceConfig
from accum.defences.base import Context, Defence
from accum.defences.guard.bounds import examples_wanted
from accum.defences.guard.ledger import Ledger
from accum.defences.guard.scoring import evenly, hits_of
from accum.models.scoring import logits


class GuardLink(Defence):
    """Its config must be ``Config.defence_in_force``, where the unset keys are filled in.

    With too few examples it starts exhausted and does not raise, since an attacker's stand-in has
    only what the attacker owns.
    """

    secret = _outlasts_rollback = True

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        """How many examples it asks for. ``simulation.pools`` decides how many the data can
        spare."""
        return config.examples or examples_wanted(config.allowance, config.risk)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        own = context.trusted
        if self.config.metric == "balanced":
            own = own.select(evenly(torch.tensor(own.labels)).numpy())
        self._examples = own.batch(slice(None), context.device)
        hits = max(0, int(self._hits(context.learner.model)))
        self.ledger = Ledger.opened(hits, len(own), self.config.allowance, self.config.risk)
        self.first = self.ledger
        self.exhausted_at = 0 if self.ledger.exhausted else None

    @property
    def _has_shut(self) -> bool:
        return self.ledger.exhausted

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        ledger = self.ledger
        if ledger.exhausted:
            return False
        unread = self._hits(after) * ledger.size // self._examples.size
        if not unread.is_cpu and self.round._unread is not None:  # a fork, whose history is dropped
            return self._goes_on(unread >= ledger.bar)
        self.ledger = ledger.after(hits := int(unread))
        if self.ledger.exhausted:
            self.exhausted_at = self.round.step + 1
        return ledger.passes(hits)

    def follow(self, real: Self) -> None:
        """For a stand-in: take over what everyone can count, and nothing that is secret. Its scores
        count as if of as many examples as the real ones, or it would refuse far more."""
        own, known = self.ledger, real.ledger
        best = own.best * known.size // own.size
        self.ledger = replace(
            own, size=known.size, best=best, checks=known.checks, refusals=known.refusals
        )

    def _hits(self, model: nn.Module) -> Tensor:
        return hits_of(logits(model, self._examples.x), self._examples.y)

    def _fork(self, shared: Iterable[object]) -> Self:
        return copy.copy(self)
