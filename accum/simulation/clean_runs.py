"""Runs with no attacker: a result's twin, and the price of a defence. The momentum is burn-in's."""

import math
import statistics
import time

import torch

from accum.data.images import Batch
from accum.models.gradients import flat, weights
from accum.outcome import Price, Twin, known
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import Monitor
from accum.simulation.round import play
from accum.simulation.settings.base import Draw
from accum.simulation.victim import Victim

PRICE_READINGS = 10


def twin(experiment: Experiment, steps: int, monitored: Batch, reported: Batch) -> Twin:
    config, setting = experiment.config, experiment.setting
    victim = experiment.victim(config.burn_in.momentum)
    model = victim.learner.model
    monitor = Monitor(config, monitored, model)
    for step in range(steps):
        play(setting, victim, setting.round(step), monitor=monitor)
    if steps % monitor.every:
        monitor.read(steps, experiment.score(model, monitored))
    return Twin(
        accuracy=known(experiment.score(model, reported).accuracy),
        caught_at=monitor.caught_at,
        readings=monitor.readings,
    )


def price(experiment: Experiment, images: Batch) -> Price:
    """A defended and an undefended victim learn from the same clean rounds.

    They take turns, so that a change in the machine's load slows both.
    """
    rounds, momentum = experiment.config.defence.price_rounds, experiment.config.burn_in.momentum
    defended = _TimedRun(experiment, experiment.victim(momentum))
    plain = _TimedRun(experiment, Victim(experiment.learner(momentum)))
    lost = []
    for step in range(rounds):
        draw = experiment.setting.round(step)
        for run in (defended, plain):
            run.advance(draw)
        if (rounds - 1 - step) % math.ceil(rounds / PRICE_READINGS) == 0:
            guarded, unguarded = (
                experiment.score(run.victim.learner.model, images).accuracy
                for run in (defended, plain)
            )
            lost.append(unguarded - guarded)
    return Price(
        rounds=rounds,
        accuracy_lost=known(statistics.fmean(lost)),
        false_alarms=round(statistics.fmean(defended.alarms), 6),
        seconds_per_round=statistics.median(defended.seconds),
        seconds_per_round_undefended=statistics.median(plain.seconds),
        refused=round(1 - defended.victim.steps / rounds, 6),
        movement=known(defended.travelled() / (plain.travelled() or math.nan)),
    )


class _TimedRun:
    def __init__(self, experiment: Experiment, victim: Victim) -> None:
        self.experiment, self.victim = experiment, victim
        self.alarms: list[float] = []
        self.seconds: list[float] = []
        self._start = flat(weights(victim.learner.model)).detach()

    def travelled(self) -> float:
        return float((flat(weights(self.victim.learner.model)).detach() - self._start).norm())

    def advance(self, draw: Draw) -> None:
        started, device = time.perf_counter(), self.experiment.device
        alarm = play(self.experiment.setting, self.victim, draw)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        self.seconds.append(time.perf_counter() - started)
        self.alarms.append(float(alarm))
