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
from accum.simulation.victim import Round, Victim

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
    """Both victims learn from the same clean rounds, with burn-in's momentum.

    They take turns, so that a change in the machine's load slows both.
    """
    rounds = scene.config.defence.price_rounds
    runs = defended, plain = _CleanRun(scene, scene.victim), _CleanRun(scene, scene.undefended)
    lost = []
    for step in range(rounds):
        clean = scene.round(step)
        for run in runs:
            run.advance(clean)
        if (rounds - 1 - step) % math.ceil(rounds / PRICE_READINGS) == 0:
            guarded, unguarded = (score(run.learner.model, images).accuracy for run in runs)
            lost.append(unguarded - guarded)
    return Price(
        rounds=rounds,
        accuracy_lost=known(statistics.fmean(lost)),
        false_alarms=round(statistics.fmean(defended.alarms), 6),
        seconds_per_round=statistics.median(defended.seconds),
        seconds_per_round_undefended=statistics.median(plain.seconds),
    )


class _CleanRun:
    def __init__(self, scene: Scene, victim: Victim) -> None:
        self.device, self.victim = scene.device, victim
        self.learner = scene.learner(scene.config.burn_in.momentum)
        self.alarms: list[float] = []
        self.seconds: list[float] = []

    def advance(self, clean: Round) -> None:
        with seeded(clean.seed, self.device):
            started = time.perf_counter()
            alarm = self.victim.receive(self.learner, clean, Proposal(clean.batch))
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            self.seconds.append(time.perf_counter() - started)
        self.alarms.append(float(alarm))
