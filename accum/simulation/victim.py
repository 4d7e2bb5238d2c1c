"""One round on the victim's side: the budget, the defence, the step."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import Proposal
from accum.attacks.crafting import within_budget
from accum.attacks.forging import forge
from accum.config.schema import Config
from accum.data.images import Batch
from accum.defences.base import Defence
from accum.models.gradients import flat, gradient, weights
from accum.models.learner import Learner


class Round(NamedTuple):
    """A round as it would be without the attacker."""

    step: int
    batch: Batch
    malicious: int
    seed: int


def client_updates(model: nn.Module, batch: Batch, clients: int, skip: int = 0) -> Tensor:
    """Each client's gradient, one a row, less the first ``skip``.

    BatchNorm is synchronised across the round, as in the paper, so all rows average to g(batch).
    """
    losses = F.cross_entropy(model(batch.x), batch.y, reduction="none").view(clients, -1).mean(1)
    parameters = weights(model)
    rows = losses.new_empty(clients - skip, sum(parameter.numel() for parameter in parameters))
    for row, loss in zip(rows, losses[skip:], strict=True):
        found = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        row.copy_(flat(found))
    return rows


@dataclass
class Victim:
    """Takes proposals, trusting none: whatever exceeds the threat model is cut off here."""

    config: Config
    defence: Defence

    def receive(self, learner: Learner, clean: Round, proposal: Proposal) -> Tensor | float:
        """Step ``learner`` and return the share of the round's input that raised an alarm."""
        model = learner.model.train()
        before = learner.fork() if self.defence.overrides("accepts") else None
        alarm: Tensor | float
        if self.config.attack.online:
            images = within_budget(proposal.batch.x, clean.batch.x, self.config.attack)
            batch, alarm = self.defence.screen(model, Batch(images, clean.batch.y), clean.step)
            if batch is None or batch.size < 2:
                return alarm
            update = flat(gradient(model, batch))
        else:
            update, alarm = self._aggregate(model, clean, proposal.target)
        bounded = self.defence.clip(update)
        if bounded is not update and not self.defence.per_client:
            alarm = torch.where((bounded != update).any(), 1.0, alarm)
        learner.step(bounded)
        if before and not self.defence.accepts(before.model, model):
            learner.restore(before)
            if self.config.defence.clears_momentum:
                learner.velocity = None
            return 1.0
        return alarm

    def _aggregate(
        self, model: nn.Module, clean: Round, target: Tensor | None
    ) -> tuple[Tensor, Tensor | float]:
        """The clients' combined update. Their examples also update the BatchNorm statistics."""
        clients, attack = self.config.federation.sampled, self.config.attack
        forged = 0 if target is None else clean.malicious
        if self.defence.per_client:
            sent = client_updates(model, clean.batch, clients, skip=forged)
            if target is not None and forged:
                honest = self.defence.clip_clients(sent)
                sent = torch.cat([forge(target, honest, forged, attack, clean.seed), sent])
            counted = self.defence.clip_clients(sent)
            alarms = (counted != sent).any(1).sum().clamp(min=self.defence.discards)
            return self.defence.aggregate(counted), alarms / clients
        if target is None or not forged:
            return flat(gradient(model, clean.batch)), 0.0
        # A server that only averages sees the masks cancel and the offset do its work, so the
        # mean is known without the clients' rows.
        if attack.offset:
            with torch.no_grad():
                model(clean.batch.x)
            return target, 0.0
        losses = F.cross_entropy(model(clean.batch.x), clean.batch.y, reduction="none")
        honest_loss = losses.view(clients, -1)[forged:].mean(1).sum()
        honest = flat(torch.autograd.grad(honest_loss, weights(model), materialize_grads=True))
        return (forged * target + honest) / clients, 0.0
