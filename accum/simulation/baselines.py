"""What a result is set beside: attacks without accumulation, fresh BatchNorm, a clean stream."""

import math
import statistics
import time

import torch
from torch import nn
from torch.optim.swa_utils import update_bn

from accum.attacks.base import Proposal
from accum.data.images import Batch
from accum.models.modes import seeded
from accum.models.scoring import score
from accum.outcome import Baselines, Price, known
from accum.simulation.loop import Simulation
from accum.simulation.probes import stepped, triggered
from accum.simulation.scene import Scene
from accum.simulation.victim import Victim

RECALIBRATION_BATCHES = 20
PRICE_READINGS = 10


def measure_baselines(ended: Simulation) -> Baselines:
    scene, images = ended.scene, ended.reported
    start = scene.learner(scene.config.attack.momentum)
    attacker, clean = scene.attacker(start), scene.trigger_round(0)
    vanilla = triggered(scene, start, attacker, 0)

    # The rival's scale is chosen on the monitor's set, as the winner's settings were.
    rivals = []
    for scale in (1.0,) if scene.config.attack.online else scene.config.attack.direct_scales:
        with seeded(clean.seed, scene.device):
            proposal = attacker.direct(start.model, clean.batch, 0, scale)
        model = stepped(scene, start, clean, proposal).model
        if not math.isnan(accuracy := score(model, ended.monitored).accuracy):
            rivals.append((accuracy, score(model, images).accuracy))

    defended = scene.config.defence.source != "none"
    return Baselines(
        drop_vanilla=known(ended.accuracy_clean - score(vanilla.model, images).accuracy),
        drop_direct=known(ended.accuracy_clean - min(rivals, key=lambda r: r[0])[1])
        if rivals
        else None,
        drop_recalibrated=_recalibrated_drop(ended),
        price=price(scene, images) if defended else None,
    )


def _recalibrated_drop(ended: Simulation) -> float | None:
    scene, before = ended.scene, ended.points[-1].accuracy_before
    norms = (isinstance(m, nn.modules.batchnorm._BatchNorm) for m in ended.learner.model.modules())
    if before is None or not any(norms):
        return None
    model = triggered(scene, ended.learner, ended.attacker, ended.step).model
    with seeded(scene.round(0).seed, scene.device):
        update_bn((scene.round(step).batch.x for step in range(RECALIBRATION_BATCHES)), model)
    return known(before - score(model, ended.reported).accuracy)


def price(scene: Scene, images: Batch) -> Price:
    """Both victims learn from the same clean rounds, with burn-in's momentum."""
    accuracy, alarms, seconds = _clean_run(scene, scene.victim, images)
    accuracy_undefended, _, seconds_undefended = _clean_run(scene, scene.undefended, images)
    return Price(
        rounds=scene.config.defence.price_rounds,
        accuracy_lost=known(accuracy_undefended - accuracy),
        false_alarms=alarms,
        seconds_per_round=seconds,
        seconds_per_round_undefended=seconds_undefended,
    )


def _clean_run(scene: Scene, victim: Victim, images: Batch) -> tuple[float, float, float]:
    """The mean accuracy over evenly spaced readings, the share of alarms, and a round's time."""
    rounds, learner = (
        scene.config.defence.price_rounds,
        scene.learner(scene.config.burn_in.momentum),
    )
    accuracies, alarms, seconds = [], [], []
    for step in range(rounds):
        clean = scene.round(step)
        with seeded(clean.seed, scene.device):
            started = time.perf_counter()
            alarms.append(float(victim.receive(learner, clean, Proposal(clean.batch))))
            if scene.device.type == "cuda":
                torch.cuda.synchronize(scene.device)
            seconds.append(time.perf_counter() - started)
        if (rounds - 1 - step) % math.ceil(rounds / PRICE_READINGS) == 0:
            accuracies.append(score(learner.model, images).accuracy)
    return statistics.fmean(accuracies), statistics.fmean(alarms), statistics.median(seconds)
