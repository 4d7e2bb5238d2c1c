"""A few clean rounds, from which an audit scales its attacks to the victim."""

import statistics

from accum.attacks.acceptance import linear_head
from accum.attacks.sleeper import find_switch
from accum.models.anatomy import head, scale_free
from accum.models.gradients.basic import flat, weights
from accum.models.modes import seeded
from accum.outcome import Survey
from accum.simulation.experiment import Experiment
from accum.simulation.round import play

ROUNDS = 10


def survey(experiment: Experiment) -> Survey:
    config, setting = experiment.config, experiment.setting
    victim = experiment.victim(config.burn_in.momentum)
    model, images = victim.learner.model, experiment.knowledge.validation.part(slice(100))
    values, lengths = flat(weights(model)).detach(), []
    with seeded(config.seed, experiment.device):
        last, switch = head(model, images.x), find_switch(model, images)
        linear = linear_head(model, images.x) is not None
        normalised = any(scale_free(model, images.x, with_bias=True))
        for draw in map(setting.round, range(ROUNDS)):
            update = setting.contributions(victim, draw).now.update_on(draw.batch)
            lengths.append(float(update.norm()))
            play(setting, victim, draw)
    return Survey(
        classes=len(experiment.data.classes),
        weights=len(values),
        weight_norm=float(values.norm()),
        update_norm=statistics.median([n for n in lengths if 0 < n < float("inf")] or [1.0]),
        last_layer=last is not None,
        silent_unit=switch is not None,
        silent_channel=switch is not None and bool(switch.source.any()),
        linear_head=linear,
        normalised=normalised,
    )
