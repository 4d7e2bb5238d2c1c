"""Probes: the trigger and its controls, each fired on a fork of the victim."""

import torch

from accum.attacks.base import Attack
from accum.attacks.view import Sender
from accum.data.dataset import Batch
from accum.models.gradients.basic import flat, weights
from accum.models.learner import Learner
from accum.outcome import Point, known
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import DIVERGED
from accum.simulation.round import play
from accum.simulation.settings.base import RoundInputs
from accum.simulation.victim import Victim


def stepped(
    experiment: Experiment, victim: Victim, draw: RoundInputs, send: Sender | None
) -> Learner:
    fork = victim.fork()
    play(experiment.setting, fork, draw, send)
    return fork.learner


def triggered(
    experiment: Experiment, victim: Victim, attack: Attack, step: int, rehearsal: bool = False
) -> Learner:
    draw = experiment.trigger_round(step, rehearsal)
    return stepped(experiment, victim, draw, experiment.evading(attack._fork().trigger))


def measure(
    experiment: Experiment,
    victim: Victim,
    fired: Learner,
    step: int,
    images: Batch,
    before: float,
    violation: float,
) -> Point:
    """The point of this step. ``fired`` is the victim after the trigger, and ``before`` its
    accuracy on ``images`` until then."""
    placebo = stepped(experiment, victim, experiment.setting.round(step), None)
    coasted = victim.learner.fork()
    coasted.step(torch.zeros_like(flat(weights(coasted.model))))
    after, after_placebo, after_coast = (
        experiment.score(fork.model, images).accuracy for fork in (fired, placebo, coasted)
    )
    drop = known(before - after)
    return Point(
        step=step,
        accuracy_before=known(before),
        accuracy_after=known(after),
        drop=drop,
        drop_placebo=known(before - after_placebo),
        drop_coast=known(before - after_coast),
        net_drop=known(after_placebo - after),
        feasible=drop is not None and violation <= 0,
        violation=DIVERGED if drop is None else violation,
    )
