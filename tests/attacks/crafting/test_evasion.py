import numpy as np
import pytest
import torch

import accum
from accum.attacks.crafting.evasion import evade
from accum.attacks.crafting.images import Budget
from accum.simulation.round import play
from tests.support import experiment_of, tiny

EPSILON = 0.3


class Bright(accum.Defence):
    """Flags each image that is brighter than any digit."""

    def anomaly(self, model, batch):
        return -batch.x.mean((1, 2, 3))

    def screen(self, model, batch, step):
        flagged = self.anomaly(model, batch) < -0.3
        return accum.Screening(batch.part(~flagged), float(flagged.float().mean()))


class InNumPy(Bright):
    def anomaly(self, model, batch):
        return torch.from_numpy(-np.mean(batch.x.numpy(), (1, 2, 3)))


class Opaque(accum.Defence):
    def screen(self, model, batch, step):
        flagged = bool(batch.x.mean() > 0.25)
        return accum.Screening(None if flagged else batch, flagged)


@pytest.mark.parametrize("name", ["m:Bright", "m:InNumPy", "m:Opaque", "kd", "lid", "gda", "gmm"])
def test_images_get_past_a_detector_and_keep_much_of_their_change(name, data, monkeypatch):
    monkeypatch.setattr("accum.defences.registry.resolve", lambda spec, key: globals()[spec[2:]])
    experiment = experiment_of(tiny(attack__setting="online", defence__name=name), data)
    view = experiment.view(experiment.victim(0.9), experiment.setting.round(0))
    clean = view.batch.x
    direction = torch.ones_like(clean)
    if ":" not in name:  # the feature detectors do not mind brightness
        x = clean.clone().requires_grad_()
        direction = -torch.autograd.grad(view.suspicion(x).scores[0].sum(), x)[0].sign()
    loud = (clean + EPSILON * direction).clamp(0, 1)
    quiet = evade(loud, view, Budget(EPSILON, 1))
    usual, before, after = (view.suspicion(x).flagged for x in (clean, loud, quiet))
    assert after <= usual < before
    assert (quiet - clean).abs().max() <= EPSILON + 1e-6
    assert (quiet - clean).abs().mean() > 0.3 * (loud - clean).abs().mean()


def test_a_batch_gets_past_a_discrepancy_that_refuses_even_the_clean_one(data):
    alarms = []
    for on in (True, False):
        config = tiny(attack__setting="online", defence__name="discrepancy", attack__evade=on)
        experiment = experiment_of(config, data)
        experiment.defences.links[0].threshold /= 4
        send, setting = experiment.evading(lambda view: 0.99 * view.batch.x), experiment.setting
        alarms.append(play(setting, experiment.victim(0.9), setting.round(0), send))
    assert alarms == [0, 1]
