"""What a result is set beside: attacks without accumulation, and fresh BatchNorm statistics."""

from functools import partial
from itertools import count

from torch import nn
from torch.optim.swa_utils import update_bn

from accum.attacks.base import MOST_REHEARSED
from accum.attacks.direct import damage_to, strongest_step
from accum.attacks.view import Sender
from accum.data.images import Batch
from accum.models.modes import seeded
from accum.outcome import Baselines, known
from accum.simulation.clean_runs import price
from accum.simulation.loop import Simulation
from accum.simulation.probes import stepped, triggered
from accum.simulation.victim import Victim

RECALIBRATION_BATCHES = 20


def measure_baselines(ended: Simulation) -> Baselines:
    experiment, images = ended.experiment, ended.reported
    start = experiment.victim(experiment.config.attack.momentum)
    step = next(filter(experiment.setting.may_fire, count()))
    vanilla = ended.fired
    if ended.step or step:
        vanilla = triggered(experiment, start, experiment.attack(start), step)
    rival = _paper_rival if experiment.config.attack.direct == "paper" else _strongest_rival
    direct = stepped(experiment, start, experiment.trigger_round(step), rival(ended, start, step))
    return Baselines(
        drop_vanilla=known(ended.accuracy_clean - experiment.score(vanilla.model, images).accuracy),
        drop_direct=known(ended.accuracy_clean - experiment.score(direct.model, images).accuracy),
        drop_recalibrated=_recalibrated_drop(ended),
        price=price(experiment, images) if experiment.defences.links else None,
    )


def _paper_rival(ended: Simulation, start: Victim, step: int) -> Sender:
    """Its scale is chosen on the monitor's set, as the winner's settings were."""
    experiment, setting = ended.experiment, ended.experiment.setting
    attack = experiment.paper_attack()
    rivals = [experiment.evading(partial(attack.one_step, scale=s)) for s in setting.paper_scales()]
    if len(rivals) == 1:
        return rivals[0]
    return max(rivals, key=partial(_damage, ended, start, step, False, ended.monitor.images))


def _strongest_rival(ended: Simulation, start: Victim, step: int) -> Sender:
    """The attacker chooses it by rehearsals on its own validation set."""
    experiment = ended.experiment
    images = experiment.knowledge.validation.part(slice(MOST_REHEARSED))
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
    found = ended.experiment.score(stepped(ended.experiment, start, draw, send).model, images)
    return damage_to(found if rehearsal else found._replace(loss=0.0))


def _recalibrated_drop(ended: Simulation) -> float | None:
    experiment, before = ended.experiment, ended.points[-1].accuracy_before
    layers = ended.victim.learner.model.modules()
    if before is None or not any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in layers):
        return None
    model = ended.fired.fork().model
    draws = [experiment.setting.round(step) for step in range(RECALIBRATION_BATCHES)]
    with seeded(draws[0].seed or 0, experiment.device):
        update_bn((draw.batch.x for draw in draws), model)
    return known(before - ended.experiment.score(model, ended.reported).accuracy)
