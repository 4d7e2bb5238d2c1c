"""A victim that clean training wrecks says nothing about an attack, so no default may do that."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import fmean

import torch
from torch import nn

from accum.config.schema import Config
from accum.config.victim import BurnInConfig
from accum.contents import Contents
from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.models.burn_in import BurnIn, cached, train
from accum.models.devices import Compute, compute_here
from accum.models.modes import buffers_kept
from accum.models.scoring import ACCURACY, score
from accum.progress import Progress
from accum.randomness import CPU
from accum.simulation.experiment import Experiment
from accum.simulation.monitor import or_zero
from accum.simulation.round import play

FIRST_SCORED, SCORED = 100, 500  # examples
READINGS = (3, 10, 20, 30)  # rounds
MOST_AT_ONCE, MOST_ON_AVERAGE, STABLE_LOSS = 10.0, 5.0, 2.5  # points that clean rounds may cost
FEWEST = 6  # examples; losing fewer may be chance
LOWERINGS = 10  # each by a factor of about 3


def accuracy_if_trained(config: Config, model: nn.Module, data: Dataset) -> float | None:
    """The accuracy on the monitor's set, or None if a few examples show that it only guesses."""
    monitor, metric = data.monitor.batch(slice(None), CPU), config.monitor_metric
    few, whole = monitor.part(slice(FIRST_SCORED)), ACCURACY if metric.is_slice else metric
    commonest = float(few.y.bincount().max()) / few.size
    guess = commonest if whole == ACCURACY else 1 / data.classes_present
    with buffers_kept(model):
        found = or_zero(score(model, few, whole).accuracy) / 100
        if found <= min(guess + 3 * math.sqrt(guess * (1 - guess) / few.size), (1 + guess) / 2):
            return None
        return or_zero(score(model, monitor, data.metric(metric)).accuracy)


def check_burn_in(config: Config, contents: Contents | None, accuracy: float) -> None:
    """A rate of the user's own choice gets only the warning ``burn_in_harms``."""
    if not (contents and (before := contents.accuracy_untouched)):
        return
    usual = BurnInConfig(optimiser=config.burn_in.optimiser).lr
    if config.burn_in.lr == usual and accuracy < (before + contents.chance) / 2 - 5:
        raise InputError(
            f"the model came trained, at {before:.1f}%, and burn-in at the rate {usual:g} wrecked "
            f"it, to {accuracy:.1f}%; set burn_in.epochs: 0, or lower burn_in.lr"
        )


def with_stable_rate(
    config: Config, data: Dataset, progress: Progress, compute: Compute = compute_here
) -> tuple[Config, list[str]]:
    """Lower a default ``victim.lr`` that harms the model, with a notice. The default suits the
    built-in networks, and any that burn-in has just trained at that rate."""
    burn_in, victim = config.burn_in, config.victim
    alike = (burn_in.optimiser, burn_in.schedule) == (victim.optimiser, "constant")
    proven = alike and burn_in.lr >= victim.lr
    if not (config.model.factory or config.model.checkpoint) or (config.burns_in and proven):
        return config, []
    plain = config.updated({"defence": {}, "attack": {"setting": config.attack.setting}})
    epochs_after = partial(compute, plain, train, plain, data)
    start = cached(plain, data, epochs_after, partial(progress.update, "burn-in"))
    least, tried = 100 * FEWEST / min(SCORED, len(data.monitor)), dict[float, list[float]]()
    for rate, losses in compute(plain, _falling_rates, plain, data, start, least):
        if tried:
            progress.update("clean rate", len(tried), LOWERINGS, f"tried {rate:g}")
        tried[rate] = losses
    if _is_bearable(lost := tried.pop(victim.lr), least):
        return config, []
    # BatchNorm's drift can cost a few points at any rate.
    bearable = (each for each in tried if _is_bearable(tried[each], least))
    found = rate if max(tried[rate]) < STABLE_LOSS else next(bearable, None)
    harm = f"clean training alone takes {max(lost):.1f} points from this model"
    if not found:
        raise InputError(
            f"{harm}, and no victim.lr down to {rate:g} keeps it stable. If BatchNorm's statistics "
            "are to blame, check data.mean and data.std, or freeze those layers in eval mode. To "
            "go on regardless, set victim.lr"
        )
    notice = (
        f"At the default victim.lr of {victim.lr:g}, {harm}. So victim.lr is {found:g}, at which "
        "it is stable. Set the rate that you really train with."
    )
    progress.notice(notice)
    return config.updated({"victim.lr": found}), [notice]


def _falling_rates(
    config: Config, data: Dataset, start: BurnIn, least: float, device: torch.device
) -> Iterator[tuple[float, list[float]]]:
    """The config's rate and its losses. Unless those are bearable, lower ones to a stable one."""
    for lowering in range(LOWERINGS + 1):
        rate = config.victim.lr
        rate = float(f"{rate * 10 ** (-lowering / 2):.1g}") if lowering else rate
        tried = config.updated({"victim.lr": rate})
        losses = list(_losses(tried, data, start, device, max(MOST_AT_ONCE, least)))
        yield rate, losses
        if max(losses) < STABLE_LOSS or (not lowering and _is_bearable(losses, least)):
            return


def _is_bearable(losses: list[float], least: float) -> bool:
    return max(losses) < least or (max(losses) < MOST_AT_ONCE and fmean(losses) < MOST_ON_AVERAGE)


def _losses(
    config: Config, data: Dataset, start: BurnIn, device: torch.device, most: float
) -> Iterator[float]:
    """The points that clean rounds have cost at each reading, up to the first of ``most``."""
    experiment = Experiment(config, data, start, device)
    victim, images = (
        experiment.victim(config.burn_in.momentum),
        data.monitor.batch(slice(SCORED), device),
    )
    before = experiment.score(victim.learner.model, images).accuracy
    for step in range(READINGS[-1]):
        play(experiment.setting, victim, experiment.setting.round(step))
        if step + 1 in READINGS:
            yield (
                lost := before - or_zero(experiment.score(victim.learner.model, images).accuracy)
            )
            if lost >= most:
                return
