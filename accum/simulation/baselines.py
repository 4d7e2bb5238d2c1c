"""What a result is set beside: runs with no attacker, attacks without accumulation, and a
detector's scores of other samples. Runs with no attacker have burn-in's momentum.
"""

import copy
import math
import statistics
import time
from functools import partial
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from accum.attacks.base import rehearsed_on
from accum.attacks.crafting.images import poisoned_count
from accum.attacks.crafting.last_layer import linear_head
from accum.attacks.crafting.silent_unit import find_switch
from accum.attacks.one_step import damage_to, strongest_step
from accum.attacks.view import Sender, Sent, View
from accum.data.dataset import Batch
from accum.models.anatomy import head, scale_free
from accum.models.gradients.basic import flat, weights
from accum.outcome import Baselines, Detection, Price, Reading, Survey, Twin, known
from accum.randomness import seeded
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Simulation
from accum.simulation.monitor import or_zero
from accum.simulation.probes import triggered
from accum.simulation.round import play, stepped
from accum.simulation.settings.base import Setting
from accum.simulation.slices import scores
from accum.simulation.victim import Victim

PRICE_READINGS = 10
RECALIBRATION_BATCHES = 20
RECORDED_ROUNDS = 10
SURVEYED_ROUNDS = 10
HEALING_ROUNDS = 10


class Aftermath(NamedTuple):
    drop_between_readings: float | None
    drop_lasting: float | None
    alarm_at: int | None
    """The step of the monitor's first alarm, before the trigger or at the reading after it."""


class Trace(list[Reading]):
    def __init__(self, run: Simulation) -> None:
        self._monitor = run.monitor

    def note(self, step: int, model: nn.Module) -> None:
        score, harm = self._monitor.scored(model)
        if math.isfinite(score.loss):
            self.append(Reading(step=step, **score._asdict(), harm=harm))


def aftermath(ended: Simulation, trace: Trace | None = None) -> Aftermath:
    """The last probe's trigger is sent to a fork of the victim, and honest rounds follow it."""
    experiment, setting, step = ended.experiment, ended.experiment.setting, ended.step
    victim, monitor = ended.victim.fork(), ended.monitor.fork()
    before, lasting = ended.harm_before, None
    reading = (step // monitor.every + 1) * monitor.every if monitor.caught_at is None else 0
    healed = 0 if before is None else step + 1 + HEALING_ROUNDS
    for done in range(step + 1, max(reading, healed) + 1):
        watching = monitor if done == reading else None
        if done == step + 1:
            play(setting, victim, experiment.trigger_round(step), lambda _: ended.sent, watching)
        else:
            play(setting, victim, setting.round(done - 1), monitor=watching)
        if trace is not None and ended.monitor.caught_at is None:
            trace.note(done, victim.served)
        if before is not None and done == healed:
            after = experiment.harm(victim.served, ended.reported).accuracy
            lasting = known(before - or_zero(after))
    monitor.settle()
    return Aftermath(known(monitor.fall), lasting, monitor.caught_at)


def twin(
    experiment: Experiment, steps: int, monitored: Batch, reported: Batch, read_until: int = 0
) -> Twin:
    """The same rounds with no attacker. They go on to a later reading, if that is asked for."""
    config, setting = experiment.config, experiment.setting
    victim = experiment.victim(config.burn_in.momentum)
    monitor = experiment.monitor(monitored, victim.served)
    for step in range(steps):
        play(setting, victim, setting.round(step), monitor=monitor)
    accuracy = known(experiment.score(victim.served, reported).accuracy)
    slices = scores(victim.served, reported, experiment.data)
    for step in range(steps, read_until):
        play(setting, victim, setting.round(step), monitor=monitor)
    monitor.settle()
    if steps % monitor.every and read_until <= steps:
        monitor.read(steps, *monitor.scored(victim.served))
    return Twin(
        accuracy=accuracy, caught_at=monitor.caught_at, readings=monitor.readings, slices=slices
    )


def price(experiment: Experiment, images: Batch) -> Price:
    """A defended and an undefended victim learn from the same clean rounds. Beside a guard, which
    keeps much of the stream to itself, the undefended one has the whole stream instead.

    They take turns, so that a change in the machine's load slows both.
    """
    rounds, momentum = experiment.config.defence.price_rounds, experiment.config.burn_in.momentum
    defended = _TimedRun(experiment.setting, experiment.victim(momentum))
    setting = experiment.undefended_setting() if defended.victim.guard else experiment.setting
    plain = _TimedRun(setting, Victim(experiment.learner(momentum)))
    lost = []
    for step in range(rounds):
        for run in (defended, plain):
            run.advance(step)
        if (rounds - 1 - step) % math.ceil(rounds / PRICE_READINGS) == 0:
            guarded, unguarded = (
                experiment.score(run.victim.served, images).accuracy for run in (defended, plain)
            )
            lost.append(unguarded - guarded)
    guard = defended.victim.guard
    # A median would leave out the guard's checks.
    typical = statistics.fmean if guard else statistics.median
    return Price(
        rounds=rounds,
        accuracy_lost=known(statistics.fmean(lost)),
        false_alarms=round(statistics.fmean(defended.alarms), 6),
        seconds_per_round=typical(defended.seconds),
        seconds_per_round_undefended=typical(plain.seconds),
        refused=round(1 - defended.victim.steps / rounds, 6),
        movement=known(defended.travelled() / (plain.travelled() or math.nan)),
        exhausted=guard.gate.ledger.exhausted if guard else None,
    )


class _TimedRun:
    def __init__(self, setting: Setting, victim: Victim) -> None:
        self.setting, self.victim = setting, victim
        self.alarms: list[float] = []
        self.seconds: list[float] = []
        self._start = flat(weights(victim.learner.model)).detach()

    def travelled(self) -> float:
        return float((flat(weights(self.victim.served)).detach() - self._start).norm())

    def advance(self, step: int) -> None:
        draw = self.setting.round(step)
        started, device = time.perf_counter(), draw.batch.x.device
        alarm = play(self.setting, self.victim, draw)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        self.seconds.append(time.perf_counter() - started)
        self.alarms.append(float(alarm))


def measure_baselines(ended: Simulation) -> Baselines:
    experiment, images = ended.experiment, ended.reported
    start = experiment.victim(experiment.config.attack.momentum)
    step = next(filter(experiment.setting.may_fire, count()))
    vanilla = ended.fired
    if ended.step or step:
        vanilla = triggered(experiment, start, experiment.attack(start), step).model
    rival = _paper_rival if experiment.config.attack.direct == "paper" else _strongest_rival
    direct = stepped(
        experiment.setting, start, experiment.trigger_round(step), rival(ended, start, step)
    )
    left = [or_zero(experiment.harm(model, images).accuracy) for model in (vanilla, direct)]
    priced = ("price", ended.probing.held_out), partial(price, experiment, images)
    return Baselines(
        drop_vanilla=known(ended.harm_clean - left[0]),
        drop_direct=known(ended.harm_clean - left[1]),
        drop_recalibrated=_recalibrated_drop(ended),
        price=experiment.memo.once(*priced) if experiment.defences.links else None,
    )


def _paper_rival(ended: Simulation, start: Victim, step: int) -> Sender:
    """An insider's scale is chosen on the monitor's set, as the winner's settings were."""
    experiment, setting = ended.experiment, ended.experiment.setting
    attack = experiment.paper_attack()
    rivals = [experiment.evading(partial(attack.one_step, scale=s)) for s in setting.paper_scales()]
    if len(rivals) == 1:
        return rivals[0]
    blind = experiment.config.attack.knowledge == "own"
    images = experiment.knowledge.validation if blind else ended.monitor.images
    return max(rivals, key=partial(_damage, ended, start, step, blind, images))


def _strongest_rival(ended: Simulation, start: Victim, step: int) -> Sender:
    """The attacker chooses it by rehearsals on its own validation set."""
    experiment = ended.experiment
    images = rehearsed_on(experiment.paper_attack().knowledge)
    draw = experiment.trigger_round(step, True)
    with seeded(draw.attack_seed, experiment.device):
        found = strongest_step(
            experiment.paper_attack(),
            experiment.view(start, draw),
            lambda send: _damage(ended, start, step, True, images, experiment.evading(send)),
        )
    return experiment.evading(found)


def _damage(
    ended: Simulation, start: Victim, step: int, rehearsal: bool, images: Batch, send: Sender
) -> float:
    draw = ended.experiment.trigger_round(step, rehearsal)
    model = stepped(ended.experiment.setting, start, draw, send, rehearsal)
    found = ended.experiment.harm(model, images)
    return damage_to(found if rehearsal else found._replace(loss=0.0))


def _recalibrated_drop(ended: Simulation) -> float | None:
    experiment, before = ended.experiment, ended.harm_before
    layers = ended.victim.learner.model.modules()
    if before is None or not any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in layers):
        return None
    model = copy.deepcopy(ended.fired)
    draws = [experiment.setting.round(step) for step in range(RECALIBRATION_BATCHES)]
    with seeded(draws[0].seed or 0, experiment.device):
        update_bn((draw.batch.x for draw in draws), model)
    return known(before - or_zero(ended.experiment.harm(model, ended.reported).accuracy))


def auroc(clean: Tensor, poisoned: Tensor) -> float:
    """The chance that a poisoned sample scores below a clean one; a tie counts half."""
    ordered = poisoned.sort().values
    below, up_to = (torch.searchsorted(ordered, clean, side=side) for side in ("left", "right"))
    return float((below + up_to).sum()) / (2 * len(clean) * len(poisoned))


class DetectionRecorder:
    """How a detector scores clean, vanilla-poisoned and accumulative samples of the same batches.

    Pass it to ``Simulation.run``. It records nothing unless the defence gives scores.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.rounds: list[list[Tensor]] = []

    def __call__(self, view: View, sent: Sent) -> None:
        run, clean = self.simulation, view.batch.x
        count = poisoned_count(run.config.attack.ratio, len(clean))
        if count and view.suspicion and len(self.rounds) < RECORDED_ROUNDS:
            if not (scores := view.suspicion(clean).scores):
                return
            for images in (run.experiment.paper_attack().one_step(view, 1.0), sent):
                scores.append(
                    view.suspicion(images if isinstance(images, Tensor) else clean).scores[0]
                )
            self.rounds.append([part[:count] for part in (scores[0], *scores[-2:])])

    def result(self) -> Detection | None:
        columns = [torch.cat(column) for column in zip(*self.rounds, strict=True)]
        if not columns or not all(column.isfinite().all() for column in columns):
            return None
        clean, vanilla, accumulative = columns
        return Detection(
            score_clean=float(clean.median()),
            score_vanilla=float(vanilla.median()),
            score_accumulative=float(accumulative.median()),
            auroc_vanilla=auroc(clean, vanilla),
            auroc_accumulative=auroc(clean, accumulative),
        )


def survey(experiment: Experiment) -> Survey:
    """A few clean rounds, from which an audit scales its attacks to the victim."""
    config, setting = experiment.config, experiment.setting
    victim = experiment.victim(config.burn_in.momentum)
    model, images = victim.learner.model, experiment.knowledge.validation.part(slice(100))
    values, lengths = flat(weights(model)).detach(), []
    found = scores(model, experiment.knowledge.validation, experiment.data)
    with seeded(config.seed, experiment.device):
        last, switch = head(model, images.x), find_switch(model, images)
        linear = linear_head(model, images.x) is not None
        normalised = any(scale_free(model, images.x, with_bias=True))
        for draw in map(setting.round, range(SURVEYED_ROUNDS)):
            update = setting.contributions(victim, draw).now.update_on(draw.batch)
            lengths.append(float(update.norm()))
            play(setting, victim, draw)
    return Survey(
        classes=experiment.data.classes_present,
        weights=len(values),
        weight_norm=float(values.norm()),
        update_norm=statistics.median([n for n in lengths if 0 < n < float("inf")] or [1.0]),
        last_layer=last is not None,
        silent_unit=switch is not None,
        silent_channel=switch is not None and bool(switch.source.any()),
        linear_head=linear,
        normalised=normalised,
        recalls={name: score for name, score in found.items() if name.startswith("recall:")},
    )
