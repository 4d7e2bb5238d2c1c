"""Seesaw: what it shrinks, what gets through each aggregator, and whole runs on a table."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import accum
from accum.attacks.repairing.pushes import STYLES, Pushes
from accum.attacks.repairing.seesaw import layers_to_shrink
from accum.models.gradients.basic import flat, weights
from accum.simulation.loop import Probing, Simulation
from tests.attacks.support import on_half_of_the_seeds
from tests.support import experiment_of, tiny


class Residual(nn.Linear):
    def forward(self, x):
        return x + 0.1 * super().forward(x)


def linear(inputs=8, outputs=8):
    return nn.Linear(inputs, outputs, bias=False)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: [linear(), nn.ReLU(), linear(), nn.ReLU()], ([[1]], False)),
        (lambda: [linear(), nn.ReLU(), Residual(8, 8)], ([[0]], False)),
        (lambda: [nn.Linear(8, 8), nn.LayerNorm(8), nn.GELU()], ([[0, 1]], True)),
        (lambda: [linear(), nn.BatchNorm1d(8), linear(), nn.BatchNorm1d(8)], ([[0], [3]], True)),
        (list, ([[0]], False)),
    ],
    ids=["plain", "residual", "LayerNorm", "BatchNorm", "no hidden layer"],
)
def test_the_layers_that_it_shrinks(build, expected):
    torch.manual_seed(0)
    model = nn.Sequential(*build(), linear(8, 3)).eval()
    assert layers_to_shrink(model, torch.randn(32, 8)) == expected


def first_round(data, **overrides):
    experiment = experiment_of(tiny(**overrides), data)
    view = experiment.view(experiment.victim(0.9), experiment.setting.round(0))
    slope = torch.randn(view.honest.shape[1], generator=torch.Generator().manual_seed(0))
    return view, Pushes(view, "near"), slope


@pytest.mark.parametrize("optimiser", ["sgd", "adam"])
def test_a_push_foretells_the_model_that_the_round_leaves(optimiser, data):
    view, pushes, slope = first_round(data, defence__name="multi-krum", victim__optimiser=optimiser)
    push = pushes.push(slope)
    assert (push.descent - pushes.idle.descent) @ slope > 0
    foretold, left = pushes.model_after(push.descent), view.rehearse(push.sent)
    torch.testing.assert_close(foretold.state_dict(), left.state_dict(), atol=1e-5, rtol=1e-3)


def test_a_far_push_takes_the_median_as_far_as_two_clients_can(data):
    view, pushes, slope = first_round(data, defence__name="median")
    ordered = view.honest.sort(0).values
    furthest = ordered[4:6].mean(0).where(slope > 0, ordered[2:4].mean(0))
    torch.testing.assert_close(pushes.push(slope, STYLES).descent, 0.1 * furthest)


def test_it_sends_nothing_huge_to_a_server_that_would_take_it(data):
    view, pushes, slope = first_round(data)
    assert pushes.push(slope, ["far"]).sent.equal(view.honest.mean(0))


def test_its_progress_follows_the_shrinking_layers(data):
    config = tiny(attack__strategy="seesaw", attack__patience=5, defence__name="trimmed-mean")
    run = Simulation(experiment_of(config, data), Probing())
    before = flat(weights(run.victim.learner.model)[:1]).norm()
    for _ in range(9):
        run.advance()
    assert flat(weights(run.victim.learner.model)[:1]).norm() < before
    assert run.attack.goal_progress.advancing


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    x, y = load_digits(return_X_y=True)
    noisy = np.tile(x, (3, 1)) + np.random.default_rng(0).normal(0, 2, (3 * len(x), 64))
    path = tmp_path_factory.mktemp("seesaw") / "digits.csv"
    pd.DataFrame(noisy).add_prefix("x").assign(label=np.tile(y, 3)).to_csv(path, index=False)
    return {
        "data.path": str(path), "model.width": 32, "model.norm": "group", "probes.every": 1000,
        "attack.strategy": "seesaw", "attack.opportune": True, "search.baselines": False,
    }  # fmt: skip


def test_it_wrecks_a_model_without_batch_norm_before_the_monitor_knows(table):
    attack = {"defence.name": "multi-krum", "attack.steps": 300}
    on_half_of_the_seeds(table | attack, 10, between_readings=True)


def test_it_gives_up_where_no_step_is_taken(table):
    figures = accum.run(
        {}, table | {"defence.name": "median", "victim.lr": 1e-9, "attack.patience": 4}
    )
    assert figures["step"] == 5 and figures["drop"] == 0
