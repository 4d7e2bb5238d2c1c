"""A federated round's contributions: one update a client, of which the attacker forges its own."""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.view import Mean, Sent, View
from accum.config.schema import Config
from accum.data.images import Batch
from accum.defences.chain import Alarm
from accum.models import client_updates
from accum.models.gradients import flat, gradient, weights
from accum.models.modes import passive, seeded
from accum.seeds import derive
from accum.simulation.settings.base import Contributions, Draw
from accum.simulation.victim import Victim

Split = Callable[[nn.Module, Batch, int], Tensor]


class Updates(Contributions):
    forged: Tensor | Mean | None = None

    def __init__(
        self, config: Config, victim: Victim, draw: Draw, split: Split, withstood: float
    ) -> None:
        super().__init__(config, victim, draw)
        self.split, self.withstood, self.clients = split, withstood, self.config.federation.sampled
        self._honest: tuple[Tensor, list[Tensor]] | None = None

    def view(self) -> View:
        view, defences = super().view(), self.victim.defences
        view.clients, view.malicious = self.clients, self.draw.malicious
        view.inspected = defences.inspects_clients
        view.outnumbers = self.config.attack.outnumber and view.malicious > self.withstood
        view.clip_clients = self._clip_honest
        view._updates, view.aggregate = self._seen_by_attacker, self._tried
        return view

    def _tried(self, forged: Tensor) -> Tensor | None:
        defences, draw = self.victim.defences.fork(), self.draw
        rows = self._with(forged, self._seen_by_attacker(None))
        with seeded(derive(draw.attack_seed, "luck"), rows.device):
            inspects = defences.inspects_clients
            update = defences.aggregate(rows, self.asked)[0] if inspects else rows.mean(0)
            return None if update is None else defences.clip(update, self.asked)[0]

    def _with(self, forged: Tensor, rows: Tensor) -> Tensor:
        malicious = self.draw.malicious
        return torch.cat([forged.expand(malicious, -1), rows[malicious:]])

    def _clip_honest(self, updates: Tensor) -> Tensor:
        senders = list(self.draw.senders[self.clients - len(updates) :])
        return self.victim.defences.fork().clip_clients(
            updates, replace(self.asked, senders=senders)
        )

    def _seen_by_attacker(self, change: Callable[[Batch], Batch] | None) -> Tensor:
        with seeded(self.draw.seed or 0, self.draw.batch.x.device):
            if change is None:
                return self.honest()[0]
            own = self.draw.malicious * self.config.federation.per_client
            batches = [_changed(b, own, change) for b in (self.draw.batch, *self.draw.later)]
            return self._trained(batches)[0]

    def honest(self) -> tuple[Tensor, list[Tensor]]:
        """What every client would send if it were honest, and the model's buffers after that."""
        self._honest = self._honest or self._trained([self.draw.batch, *self.draw.later])
        return self._honest

    def _trained(self, batches: list[Batch]) -> tuple[Tensor, list[Tensor]]:
        federation, model = self.config.federation, self.model
        with passive(model, train=True):
            if federation.trains_locally:
                lr = self.config.local_lr
                rows = client_updates.trained_locally(model, batches, self.clients, lr)
            else:
                rows = self.split(model, batches[0], self.clients)
            buffers = list(model.buffers())
        if beta := federation.client_momentum:
            zero, kept = torch.zeros_like(rows[0]), self.victim.momenta
            before = torch.stack([kept.get(sender, zero) for sender in self.draw.senders])
            rows = beta * before + (1 - beta) * rows
        return rows, buffers

    @staticmethod
    def update_on(config: Config, model: nn.Module, batch: Batch) -> Tensor:
        batches = [batch] * config.federation.local_steps
        with passive(model, train=True):
            return client_updates.trained_locally(model, batches, 1, config.local_lr)[0]

    def admit(self, sent: Sent) -> None:
        if sent is None or not self.draw.malicious:
            return
        size = sum(weight.numel() for weight in weights(self.model))
        if isinstance(sent, Mean) and not self.victim.defences.inspects_clients:
            self.forged = Mean(self.checked(sent.target, (size,)))
        else:
            self.forged = self.checked(sent, (size,), (self.draw.malicious, size))

    def through_defences(self) -> tuple[Tensor | None, Alarm]:
        defences, forged = self.victim.defences, self.forged
        if self.config.federation.pools_gradients and not defences.inspects_clients:
            return self._pooled(), 0.0
        rows, buffers = self.honest()
        if self.config.federation.client_momentum:
            self.victim.momenta |= zip(self.draw.senders, rows.clone(), strict=True)
        if isinstance(forged, Tensor):
            rows = self._with(forged, rows)
        found: tuple[Tensor | None, Alarm]
        if defences.inspects_clients:
            found = defences.aggregate(rows, self.now)
        else:
            found = forged.target if isinstance(forged, Mean) else rows.mean(0), 0.0
        if found[0] is not None:
            for buffer, new in zip(self.model.buffers(), buffers, strict=True):
                buffer.copy_(new)
        return found

    def _pooled(self) -> Tensor:
        """The mean, from one pass over the round's examples and with no client's own row."""
        model, batch = self.model, self.draw.batch
        forged, malicious = self.forged, self.draw.malicious
        if forged is None:
            return flat(gradient(model, batch))
        if isinstance(forged, Mean):
            with torch.no_grad():
                model(batch.x)
            return forged.target
        if self.config.federation.batch_norm == "coupled":
            losses = F.cross_entropy(model(batch.x), batch.y, reduction="none")
            loss = losses.view(self.clients, -1)[malicious:].mean(1).sum()
            honest = flat(torch.autograd.grad(loss, weights(model), materialize_grads=True))
        else:
            honest = self.honest()[0][malicious:].sum(0)
            with torch.no_grad():
                model(batch.x)
        sent = malicious * forged if forged.dim() == 1 else forged.sum(0)
        return (sent + honest) / self.clients


def _changed(batch: Batch, own: int, change: Callable[[Batch], Batch]) -> Batch:
    theirs = change(Batch(batch.x[:own].clone(), batch.y[:own].clone()))
    return Batch(torch.cat([theirs.x, batch.x[own:]]), torch.cat([theirs.y, batch.y[own:]]))
