"""Defences one after another. No defence is a chain with no links."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.defences.base import Defence, Round, Screening
from accum.errors import InputError

Alarm = Tensor | float  # a tensor is not read at once, since that makes a GPU wait


@dataclass
class Chain:
    links: tuple[Defence, ...] = ()
    shared: tuple[object, ...] = ()
    """What the links were built from. It is no part of their state, so forks do not copy it."""

    def then(self, link: Defence, *shared: object) -> "Chain":
        return Chain((*self.links, link), (*self.shared, *shared))

    def fork(self) -> "Chain":
        return Chain(tuple(link._fork(self.shared) for link in self.links), self.shared)

    @property
    def inspects_clients(self) -> bool:
        return any(link.per_client for link in self.links)

    def overrides(self, hook: str) -> bool:
        return any(link.overrides(hook) for link in self.links)

    def screen(self, model: nn.Module, batch: Batch, now: Round) -> Screening:
        kept, passed, total = batch, 1.0, 0.0
        for link in self._at(now, "screen"):
            left, flagged = link.screen(model, kept, now.step)
            total, passed = total + passed * flagged, passed * (1 - flagged)
            if left is None or left.size < 2:
                return Screening(None, total)
            kept = left
        return Screening(kept, total)

    def flagged(self, model: nn.Module, batch: Batch, now: Round) -> Tensor | float:
        """The share that ``screen`` would flag."""
        links = self._at(now, "screen")
        if len(links) == 1:
            return links[0]._flagged_share(model, batch, now.step)
        return self.screen(model, batch, now).flagged

    def anomalies(self, model: nn.Module, batch: Batch, now: Round) -> list[Tensor]:
        found = (link.anomaly(model, batch) for link in self._at(now, "anomaly"))
        return [scores for scores in found if scores is not None]

    def clip_clients(self, updates: Tensor, now: Round) -> Tensor:
        for link in self._at(now, "clip_clients"):
            updates = link.clip_clients(updates)
        return updates

    def aggregate(self, updates: Tensor, now: Round) -> tuple[Tensor | None, Alarm]:
        """The round's one update, and the share of the clients that were cut down or left out."""
        if not (links := [link for link in self.links if link.per_client]):
            return updates.mean(0), 0.0
        clients, cut = len(updates), updates.new_zeros((), dtype=torch.long)
        for link in links:
            link.round = now
            counted = _checked(link, "clip_clients", link.clip_clients(updates), updates)
            clipped = cut.new_zeros(()) if counted is updates else (counted != updates).any(1).sum()
            updates = _checked(link, "preaggregate", link.preaggregate(counted), counted)
            if len(updates) != len(counted):
                link.round = now = replace(now, senders=None)
            # Only the last link can be an aggregator; any other's own ``aggregate`` is the mean.
            update = link.aggregate(updates) if link is links[-1] else None
            cut = cut + clipped.clamp(min=link.discards)
        if update is not None:
            update = _checked(links[-1], "aggregate", update, updates[0])
        return update, cut.clamp(max=clients) / clients

    def clip(self, update: Tensor, now: Round) -> tuple[Tensor, Alarm]:
        """A link that clipped each client has had its turn if an aggregator came after it."""
        flagged: Alarm = 0.0
        last = max((i for i, link in enumerate(self.links) if link.per_client), default=0)
        for link in Chain(self.links[last:])._at(now, "clip"):
            bounded = _checked(link, "clip", link.clip(update), update)
            if bounded is not update and not link.per_client:
                flagged = torch.where((bounded != update).any(), 1.0, flagged)
            update = bounded
        return update, flagged

    def accepts(self, before: nn.Module, after: nn.Module, now: Round) -> bool:
        return all(link.accepts(before, after) for link in self._at(now, "accepts"))

    def _at(self, now: Round, hook: str) -> list[Defence]:
        for link in self.links:
            link.round = now
        return [link for link in self.links if link.overrides(hook)]


def _checked(link: Defence, hook: str, result: object, like: Tensor) -> Tensor:
    if isinstance(result, Tensor) and (result.dim(), result.shape[-1:]) == (
        like.dim(),
        like.shape[-1:],
    ):
        return result.to(like)
    found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    raise InputError(
        f"{type(link).__name__}.{hook} returned {found}; expected a tensor like {tuple(like.shape)}"
    )
