"""One round: online or federated, attacked or clean, real or on a probe's fork."""

import copy
from contextlib import nullcontext
from functools import cache

import torch
from torch import nn

from accum.attacks.view import Sender, Sent, View
from accum.defences.chain import Alarm
from accum.randomness import seeded
from accum.seeds import derive
from accum.simulation.monitor import Monitor
from accum.simulation.settings.base import Contributions, RoundInputs, Setting
from accum.simulation.threat import Target, World, threat_to
from accum.simulation.victim import Victim


def play(
    setting: Setting,
    victim: Victim,
    draw: RoundInputs,
    attack: Sender | None = None,
    monitor: Monitor | None = None,
) -> Alarm:
    """Step ``victim``, and return the share of the round's input that a defence flagged."""
    # 1. The honest contributions: examples, or one update a client.
    contributions = setting.contributions(victim, draw)

    # 2. The attack, which sees only its view. 3. The budget, which trusts nothing that it sends.
    contributions.admit(sent := _sent(setting, contributions, attack))
    if attack and isinstance(victim, Target):
        _update_replica(setting, victim, draw, sent)

    # 4. The defences. 5. The optimiser.
    flagged = _step(contributions)

    # 6. The monitor.
    if monitor:
        monitor.watch(draw.step + 1, victim.served)
    return flagged


def stepped(
    setting: Setting,
    victim: Victim,
    draw: RoundInputs,
    attack: Sender | None = None,
    rehearsal: bool = False,
) -> nn.Module:
    """The model that would be served after ``play`` or, in a ``rehearsal``, that the attacker
    expects to be. The victim stays as it is."""
    real, threat = World(setting, victim.fork(), draw), threat_to(victim)
    contributions = real.contributions()
    contributions.admit(sent := _sent(setting, contributions, attack))
    if rehearsal and (world := threat.rehearsal(threat.believed(real))) is not real:
        contributions = _with(world, sent)
    return _tried(contributions, victim.learner.model).served


def _update_replica(setting: Setting, victim: Target, draw: RoundInputs, sent: Sent) -> None:
    if replica := victim.threat.to_replay(World(setting, victim, draw)):
        _step(_with(replica, sent))
        victim.threat = victim.threat.after(replica)


def _tried(contributions: Contributions, earlier: nn.Module) -> Victim:
    """Steps a fork, in such a way that a GPU need not wait to learn if the step is accepted."""
    victim, model = contributions.victim, contributions.victim.learner.model
    if victim.guard:  # it reads its counts at once
        _step(contributions)
        return victim
    with contributions.now._tentatively() as flags:
        _step(contributions)
    if flags:
        accepted = torch.stack(flags).all()
        news, olds = ([*each.parameters(), *each.buffers()] for each in (model, earlier))
        with torch.no_grad():
            for new, old in zip(news, olds, strict=True):
                new.copy_(new.where(accepted, old))
    return victim


def _sent(setting: Setting, contributions: Contributions, attack: Sender | None) -> Sent:
    draw = contributions.draw
    contributions.model.train()
    if not attack:
        return None
    with seeded(draw.attack_seed, draw.batch.x.device):
        view = view_of(setting, contributions)
        return threat_to(contributions.victim).delivered(attack(view), view)


def _with(world: World, sent: Sent) -> Contributions:
    contributions = world.contributions()
    contributions.model.train()
    contributions.admit(sent)
    return contributions


def _step(contributions: Contributions) -> Alarm:
    victim, draw, steps = contributions.victim, contributions.draw, contributions.victim.steps
    flagged = _train(contributions)
    if guard := victim.guard:
        guard.step(victim.learner, draw.step, draw.is_trigger)
        if guard.gate.ledger.in_a_row:
            victim.steps = steps
            return 1.0
    return flagged


def _train(contributions: Contributions) -> Alarm:
    victim, draw, now = contributions.victim, contributions.draw, contributions.now
    learner, defences = victim.learner, victim.defences
    with nullcontext() if draw.seed is None else seeded(draw.seed, draw.batch.x.device):
        before = victim.fork() if defences.overrides("accepts") else None

        # The defences make one update of the contributions, and bound it.
        update, flagged = contributions.through_defences()
        if update is None:
            return flagged
        update, clipped = defences.clip(update, now)

        # The optimiser steps, and the last defences may take that back.
        learner.step(update)
        victim.steps += 1
        if before and not defences.accepts(before.learner.model, learner.model, now):
            victim.roll_back(before, contributions.config.defence.clears_momentum)
            return 1.0
    return torch.where(clipped > 0, 1.0, flagged) if torch.is_tensor(clipped) else flagged


def view_of(setting: Setting, contributions: Contributions) -> View:
    """It refers to nothing but the world that the threat model lets the attacker see."""
    threat = threat_to(contributions.victim)
    world = threat.believed(real := World(setting, contributions.victim, contributions.draw))
    seen = contributions if world is real else world.contributions()
    # It needs a second view: the attack may change its own, and a cycle would hold on to memory.
    view, again = seen.view(), cache(seen.view)

    def rehearse(sent: Sent) -> nn.Module:
        setting, victim, draw = threat.rehearsal(world)
        draw = draw._replace(seed=derive(draw.attack_seed, "luck"))
        with seeded(draw.attack_seed, draw.batch.x.device):
            sent = threat.delivered(sent, again())
        other_draws = _with(World(setting, victim.fork(), draw), sent)
        tried = _tried(other_draws, victim.learner.model)
        return (
            copy.deepcopy(tried.served) if tried.guard and draw.is_trigger else tried.learner.model
        ).eval()

    view.rehearse = rehearse
    return view
