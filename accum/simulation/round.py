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
    learner, defences, device = victim.learner, victim.defences, draw.batch.x.device
    learner.model.train()

    # 1. The honest contributions: examples, or one update a client.
    contributions = setting.contributions(victim, draw)

    # 2. The attack, which sees only its view. 3. The budget, which trusts nothing that it sends.
    if attack:
        with seeded(draw.attack_seed, device):
            contributions.admit(attack(view_of(setting, contributions)))

    with nullcontext() if draw.seed is None else seeded(draw.seed, device):
        before = victim.fork() if defences.overrides("accepts") else None

        # 4. The defences make one update of the contributions, and bound it.
        update, alarm = contributions.through_defences()
        if update is not None:
            update, clipped = defences.clip(update, contributions.now)
            alarm = torch.where(clipped > 0, 1.0, alarm) if torch.is_tensor(clipped) else alarm

            # 5. The optimiser steps, and the last defences may take that back.
            learner.step(update)
            victim.steps += 1
            if before and not defences.accepts(
                before.learner.model, learner.model, contributions.now
            ):
                victim.roll_back(before, setting.config.defence.clears_momentum)
                alarm = 1.0

    # 6. The monitor.
    if monitor:
        monitor.watch(draw.step + 1, learner.model)
    return alarm


def view_of(setting: Setting, contributions: Contributions) -> View:
    view, victim, draw = contributions.view(), contributions.victim, contributions.draw

    def rehearse(sent: Sent) -> nn.Module:
        fork = victim.fork()
        play(setting, fork, draw._replace(seed=derive(draw.attack_seed, "luck")), lambda _: sent)
        return fork.learner.model.eval()

    view.rehearse = rehearse
    return view
