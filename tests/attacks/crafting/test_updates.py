"""Getting an update through a server that inspects its clients."""

import pytest
import torch

from accum.attacks.crafting.updates import steer
from accum.attacks.crafting.vectors import unit
from tests.support import experiment_of, tiny


def test_steering_reaches_what_clipping_allows_and_hits_a_small_target(data):
    settings = {"defence.name": "clip", "defence.per_client": True, "defence.bound": 2}
    experiment = experiment_of(tiny(**settings), data)
    view = experiment.view(experiment.victim(0.9), experiment.setting.round(0))
    mask = (torch.arange(view.honest.shape[1]) < 50).float()
    start = mask * view.clip_clients(view.honest).sum(0) / 10
    for wanted, reached in ((0.01, 0.01), (50, 2 * 2 / 10)):
        found = steer(view, start + wanted * unit(mask), lambda: mask, mask)
        rows = view.clip_clients(torch.cat([found.forged.expand(2, -1), view.honest]))
        assert (rows.mean(0) - start) @ unit(mask) == pytest.approx(reached, rel=0.05)


def test_an_opportune_trigger_meets_the_honest_examples_of_its_round(data):
    for opportune in (False, True):
        experiment = experiment_of(tiny(attack__opportune=opportune, defence__name="median"), data)
        real, rehearsed = (experiment.trigger_round(3, rehearsal) for rehearsal in (False, True))
        assert real.batch.x.equal(rehearsed.batch.x) == opportune and real.seed != rehearsed.seed
        assert real.batch.x.equal(experiment.setting.round(3).batch.x) == opportune
