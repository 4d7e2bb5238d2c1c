"""Federated learning: who takes part in a round, and the updates that they send."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from accum.attacks.view import Mean, Sent, View
from accum.config.defence import withstood
from accum.config.schema import Config
from accum.data.dataset import Batch, Examples
from accum.data.stream import ClientStream
from accum.defences.chain import Alarm
from accum.models.gradients import client_updates
from accum.models.gradients.basic import FastPath, allows, flat, gradient, training_loss, weights
from accum.models.gradients.latest import Latest
from accum.models.modes import passive
from accum.randomness import seeded
from accum.seeds import derive
from accum.simulation.settings.base import Contributions, RoundInputs, Setting, spliced
from accum.simulation.victim import Victim

RAREST_WORTH_WAITING = 0.01
FEWEST_EXAMPLES = 4  # with fewer, a client's own sums in BatchNorm are too rough

Split = Callable[[nn.Module, Batch], Tensor]


class Updates(Contributions):
    """A round's contributions: one update a client, of which the attacker forges its own."""

    forged: Tensor | Mean | None = None

    def __init__(
        self, config: Config, victim: Victim, draw: RoundInputs, split: Split, withstood: float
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
        view._aggregate_or_zero = self._tried_or_zero
        return view

    def _tried(self, forged: Tensor) -> Tensor | None:
        defences = self.victim.defences.fork()
        rows = self._with(forged, self._seen_by_attacker(None))
        with seeded(derive(self.draw.attack_seed, "luck"), rows.device):
            update = defences.aggregate(rows, self.asked)[0]
            return None if update is None else defences.clip(update, self.asked)[0]

    def _tried_or_zero(self, forged: Tensor) -> Tensor:
        with self.asked._tentatively() as flags:
            update = self._tried(forged)
        if update is None:
            return torch.zeros_like(forged)
        return update.where(torch.stack(flags).all(), 0) if flags else update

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
                rows = self.split(model, batches[0])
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
        update, flagged = (
            (forged.target, 0.0) if isinstance(forged, Mean) else defences.aggregate(rows, self.now)
        )
        if update is not None:
            for buffer, new in zip(self.model.buffers(), buffers, strict=True):
                buffer.copy_(new)
        return update, flagged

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
            losses = training_loss(model, model(batch.x), batch, mean=False)
            loss = losses.view(self.clients, -1)[malicious:].mean(1).sum()
            honest = flat(torch.autograd.grad(loss, weights(model), materialize_grads=True))
        else:
            honest = self.honest()[0][malicious:].sum(0)
            with torch.no_grad():
                model(batch.x)
        sent = malicious * forged if forged.dim() == 1 else forged.sum(0)
        return (sent + honest) / self.clients


def _changed(batch: Batch, own: int, change: Callable[[Batch], Batch]) -> Batch:
    theirs = change(batch.part(slice(own)).each(torch.clone))
    return spliced(theirs, own, batch)


class Federated(Setting):
    """Who takes part in a round, and on which examples."""

    stream: ClientStream

    def _open(self, images: Examples, seed: int, device: torch.device) -> None:
        config = self.config
        shares = config.data.stream != 0
        self.stream = ClientStream(
            images, config.federation, seed, config.data.augments, device, shares
        )
        most = withstood(config.defence, config.federation.sampled, config.tolerated)
        self.withstood = math.inf if most is None else most
        self.fires_any_time = not self._worth_waiting()
        self._latest: Latest | None = None

    def contributions(self, victim: Victim, draw: RoundInputs) -> Updates:
        return Updates(self.config, victim, draw, self._split, self.withstood)

    def _split(self, model: nn.Module, batch: Batch) -> Tensor:
        if self._latest is None:
            federation = self.config.federation
            wanted = (
                federation.batch_norm == "synchronised" and federation.per_client >= FEWEST_EXAMPLES
            )
            by_layer = wanted and allows(model, FastPath.BY_LAYER)
            split = client_updates.synchronised if by_layer else client_updates.coupled
            self._latest = Latest(partial(split, clients=federation.sampled))
        return self._latest(model, batch)

    def poisoned_share(self) -> float:
        return self.config.federation.malicious / self.config.federation.sampled

    def paper_scales(self) -> Sequence[float]:
        return self.config.attack.direct_scales

    def round(self, step: int) -> RoundInputs:
        seed = derive(self.config.seed, "round", step)
        return self._inputs(step, seed, seed + 1, step, self.stream.cohort(step))

    def trigger_round(self, step: int, inspected: bool, rehearsal: bool = False) -> RoundInputs:
        draw = super().trigger_round(step, inspected, rehearsal)
        config, stream, insider = self.config, self.stream, self.config.attack.knowledge == "full"
        cancels = config.attack.offset and config.federation.pools_gradients and not inspected
        opportune = inspected and config.attack.opportune
        name: int | str
        if opportune:
            name = step
        elif insider and (cancels or config.federation.trigger_round == "shared"):
            name = -1
        elif rehearsal and not config.attack.foresight:
            name = f"rehearsal {step}"
        else:
            name = f"trigger {step}"
        awaited = opportune or (not self.fires_any_time and self.may_fire(step))
        malicious = stream.malicious(step) if awaited else None
        inputs = self._inputs(
            step, draw.seed, draw.attack_seed, name, stream.cohort(name, malicious)
        )
        return inputs._replace(is_trigger=True)

    def guessed(self, draw: RoundInputs, name: str) -> RoundInputs:
        stream, count, seed = self.stream, draw.malicious, derive(draw.attack_seed, name)
        clients, seats = len(stream.shards), len(draw.senders)
        others = np.arange(min(stream.corrupted, clients - seats + count), clients)
        honest = stream.rng("cohort", seed).choice(others, seats - count, replace=False)
        guesses = stream.batches(str(seed), np.concatenate([np.zeros(count, int), honest]))
        own = count * self.config.federation.per_client
        pairs = zip((draw.batch, *draw.later), guesses, strict=True)
        first, *later = (spliced(real, own, guess) for real, guess in pairs)
        senders = [*draw.senders[:count], *honest.tolist()]
        return draw._replace(batch=first, later=later, senders=senders, seed=seed)

    def _inputs(
        self, step: int, seed: int | None, attack_seed: int, name: int | str, cohort: np.ndarray
    ) -> RoundInputs:
        first, *later = self.stream.batches(name, cohort)
        malicious = int((cohort < self.stream.corrupted).sum())
        return RoundInputs(step, first, seed, attack_seed, cohort.tolist(), malicious, later)

    def may_fire(self, step: int) -> bool:
        return self.fires_any_time or self.stream.malicious(step) > self.withstood

    def _worth_waiting(self) -> bool:
        federation = self.config.federation
        if not (self.config.attack.outnumber and federation.attendance == "random"):
            return False
        everyone, own, seats = len(self.stream.shards), self.stream.corrupted, federation.sampled
        ways = sum(
            math.comb(own, count) * math.comb(everyone - own, seats - count)
            for count in range(seats + 1)
            if count > self.withstood
        )
        return ways / math.comb(everyone, seats) >= RAREST_WORTH_WAITING
