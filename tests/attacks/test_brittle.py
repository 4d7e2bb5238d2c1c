"""What a coordinate-wise rule lets an attacker reach."""

import pytest
import torch
from torch import nn

from accum.attacks.repairing.brittle import ReachableSet
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import flat, weights
from tests.attacks.support import on_half_of_the_seeds
from tests.support import experiment_of, tiny


@pytest.mark.slow
def test_brittle_breaks_the_trimmed_mean():
    attack = {"strategy": "brittle", "steps": 100, "opportune": True}
    on_half_of_the_seeds({"attack": attack, "defence.name": "trimmed-mean"}, 10)


def test_layer_norm_undoes_a_layers_size_only_with_its_bias():
    torch.manual_seed(0)
    model, rows = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 3)), torch.rand(9, 4)
    assert scale_free(model, rows) == [False] * 6
    assert scale_free(model, rows, with_bias=True) == [True, True, *[False] * 4]


def test_a_place_in_the_box_is_where_the_median_takes_the_weights(data):
    experiment = experiment_of(tiny(defence__name="median"), data)
    view = experiment.view(experiment.victim(0.9), experiment.setting.round(0))
    box, ordered = ReachableSet(view), view.honest.sort(0).values
    # Two low rows make the median of ten the mean of the third and fourth honest ones.
    room = 0.1 * (ordered[4:6].mean(0) - ordered[2:4].mean(0))
    torch.testing.assert_close(2 * box.half_width, room, atol=1e-6, rtol=1e-4)
    place = torch.linspace(-1, 1, len(room))
    reached = flat(weights(view.rehearse(box.forged(place))))
    assert (reached - flat(weights(box.model_at(place)))).norm() < 0.1 * box.half_width.norm()
