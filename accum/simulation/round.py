"""One round: online or federated, attacked or clean, real or on a probe's fork."""

from contextlib import nullcontext

import torch
from torch import nn

from accum.attacks.view import Sender, Sent, View
from accum.defences.chain import Alarm
from accum.models.modes import seeded
from accum.seeds import derive
from accum.simulation.monitor import Monitor
from accum.simulation.settings.base import Contributions, RoundInputs, Setting
from accum.simulation.victim import Victim


def play(
    setting: Setting,
    victim: Victim,
    draw: RoundInputs,
    attack: Sender | None = None,
    monitor: Monitor | None = None,
) -> Alarm:
    """Step ``victim``, and return the share of the round's input that raised an alarm."""
    # 1. The honest contributions: examples, or one update a client.
    contributions = setting.contributions(victim, draw)

    # 2. The attack, which sees only its view. 3. The budget, which trusts nothing that it sends.
    _admit(setting, contributions, attack)

    # 4. The defences. 5. The optimiser.
    alarm = _step(contributions)

    # 6. The monitor.
    if monitor:
        monitor.watch(draw.step + 1, victim.learner.model)
    return alarm


def stepped(
    setting: Setting, victim: Victim, draw: RoundInputs, attack: Sender | None = None
) -> nn.Module:
    """The model that ``play`` would leave. The victim stays as it is."""
    fork = victim.fork()
    contributions = setting.contributions(fork, draw)
    _admit(setting, contributions, attack)
    with contributions.now._tentatively() as flags:
        _step(contributions)
    model, earlier = fork.learner.model, victim.learner.model
    if flags:
        stands = torch.stack(flags).all()
        news, olds = ([*each.parameters(), *each.buffers()] for each in (model, earlier))
        with torch.no_grad():
            for new, old in zip(news, olds, strict=True):
                new.copy_(new.where(stands, old))
    return model


def _admit(setting: Setting, contributions: Contributions, attack: Sender | None) -> None:
    draw = contributions.draw
    contributions.model.train()
    if attack:
        with seeded(draw.attack_seed, draw.batch.x.device):
            contributions.admit(attack(view_of(setting, contributions)))


def _step(contributions: Contributions) -> Alarm:
    victim, draw, now = contributions.victim, contributions.draw, contributions.now
    learner, defences = victim.learner, victim.defences
    with nullcontext() if draw.seed is None else seeded(draw.seed, draw.batch.x.device):
        before = victim.fork() if defences.overrides("accepts") else None

        # The defences make one update of the contributions, and bound it.
        update, alarm = contributions.through_defences()
        if update is None:
            return alarm
        update, clipped = defences.clip(update, now)

        # The optimiser steps, and the last defences may take that back.
        learner.step(update)
        victim.steps += 1
        if before and not defences.accepts(before.learner.model, learner.model, now):
            victim.roll_back(before, contributions.config.defence.clears_momentum)
            return 1.0
    return torch.where(clipped > 0, 1.0, alarm) if torch.is_tensor(clipped) else alarm


def view_of(setting: Setting, contributions: Contributions) -> View:
    view, victim, draw = contributions.view(), contributions.victim, contributions.draw

    def rehearse(sent: Sent) -> nn.Module:
        other_luck = draw._replace(seed=derive(draw.attack_seed, "luck"))
        return stepped(setting, victim, other_luck, lambda _: sent).eval()

    view.rehearse = rehearse
    return view
