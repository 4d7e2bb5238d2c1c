"""Probes: the trigger and its controls, each fired on a fork of the victim."""

import torch

from accum.attacks.base import Attacker, Proposal
from accum.data.images import Batch
from accum.models.gradients import flat, weights
from accum.models.learner import Learner
from accum.models.modes import seeded
from accum.models.scoring import score
from accum.outcome import Point, known
from accum.simulation.monitor import DIVERGED
from accum.simulation.scene import Scene
from accum.simulation.victim import Round


def stepped(scene: Scene, learner: Learner, clean: Round, proposal: Proposal) -> Learner:
    fork = learner.fork()
    with seeded(clean.seed, scene.device):
        scene.victim.receive(fork, clean, proposal)
    return fork


def triggered(scene: Scene, learner: Learner, attacker: Attacker, step: int) -> Learner:
    clean = scene.trigger_round(step)
    with seeded(clean.seed, scene.device):
        proposal = attacker.finish(learner.model, step)
    return stepped(scene, learner, clean, proposal)


def measure(
    scene: Scene,
    learner: Learner,
    fired: Learner,
    step: int,
    images: Batch,
    before: float,
    violation: float,
) -> Point:
    """The point of this step. ``before`` is the learner's accuracy on ``images``."""
    ordinary = scene.round(step)
    placebo = stepped(scene, learner, ordinary, Proposal(ordinary.batch))
    coasted = learner.fork()
    coasted.step(torch.zeros_like(flat(weights(coasted.model))))
    after, after_placebo, after_coast = (
        score(fork.model, images).accuracy for fork in (fired, placebo, coasted)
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
