"""The attacks on robust rules and on bounds, and attacks that run out of rounds."""

import pytest
import torch
from torch import nn

import accum
from accum.attacks.brittle import ReachableSet
from accum.attacks.crafting.alignment import unit
from accum.attacks.crafting.updates import steer
from accum.attacks.run_up import Goal, crafted
from accum.attacks.sleeper import find_switch
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import flat, gradient, weights
from tests.support import CPU, TINY, experiment_of, tiny

NO_CONTROLS = {"search.baselines": False}


def codes(figures):
    return [warning["code"] for warning in figures["warnings"]]


def breaks(attack, defence, least):
    """The figures of the first of three seeds that it breaks. These attacks fail on some, and
    which ones depends on the processor's rounding."""
    for seed in (3, 4, 2):
        figures = accum.run(
            {"seed": seed, "attack": attack}, NO_CONTROLS | {"defence.name": defence}
        )
        if figures["feasible"] and figures["drop"] > least:
            return figures
    return None


class Residual(nn.Module):
    """Its last units are added to their input, so only those inside the block can fall silent."""

    def __init__(self):
        super().__init__()
        self.inner, self.outer, self.head = nn.Linear(6, 5), nn.Linear(5, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.head(x + self.outer(self.inner(x).relu()))


@pytest.mark.parametrize(
    ("layers", "outputs", "source"),
    [
        (lambda: [nn.Linear(6, 5), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 3)], 3, 6),
        (lambda: [nn.Linear(6, 5), nn.ReLU(), nn.Linear(5, 3)], 3, 0),
        (lambda: [Residual()], 6, 0),
        (lambda: [nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3)], None, None),
    ],
)
def test_no_gradient_reaches_a_silenced_unit(layers, outputs, source):
    torch.manual_seed(0)
    model = nn.Sequential(*layers())
    seen, unseen = (accum.Batch(torch.randn(30, 6), torch.arange(30) % 3) for _ in range(2))
    switch = find_switch(model, seen)
    if outputs is None:
        assert switch is None
        return
    assert (switch.bias.sum(), switch.outputs.sum(), switch.source.sum()) == (1, outputs, source)
    slope = flat(gradient(switch.set(model, -0.1).train(), unseen))
    assert slope.any() and not (slope * sum(switch)).any()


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


@pytest.mark.parametrize(
    ("defence", "wake"), [("multi-krum", "statistics"), ("clip", "bias"), ("clip", "momentum")]
)
def test_the_sleeper_wrecks_a_model_in_secret(defence, wake):
    attack = {"strategy": "sleeper", "wake": wake, "steps": 200, "opportune": True}
    assert (figures := breaks(attack, defence, 50))
    assert wake == "momentum" or figures["drop_placebo"] < 3


def test_an_opportune_trigger_meets_the_honest_examples_of_its_round(data):
    for opportune in (False, True):
        experiment = experiment_of(tiny(attack__opportune=opportune, defence__name="median"), data)
        real, rehearsed = (experiment.trigger_round(3, rehearsal) for rehearsal in (False, True))
        assert real.batch.x.equal(rehearsed.batch.x) == opportune and real.seed != rehearsed.seed
        assert real.batch.x.equal(experiment.setting.round(3).batch.x) == opportune


def test_flatten_says_when_its_rounds_ran_out_and_gives_up_when_it_is_stuck():
    flatten = NO_CONTROLS | {"attack.strategy": "flatten"}
    assert "too_few_steps" in codes(accum.run(TINY, flatten | {"defence.name": "clip"}))
    stuck = {"defence.factory": "tests.fixtures.user_models:Refusing", "attack.patience": 5}
    figures = accum.run(TINY, flatten | stuck | {"attack.steps": 500})
    assert figures["step"] == 6 and "too_few_steps" not in codes(figures)


def test_one_step_does_what_drop_direct_says():
    figures = accum.run(TINY, {"attack.strategy": "one-step", "attack.steps": 0})
    assert figures["drop"] > 50 and figures["drop"] == pytest.approx(figures["drop_direct"], abs=5)


def test_brittle_breaks_the_trimmed_mean():
    attack = {"strategy": "brittle", "steps": 100, "opportune": True}
    assert breaks(attack, "trimmed-mean", 20)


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
    torch.testing.assert_close(2 * box.half, room, atol=1e-6, rtol=1e-4)
    place = torch.linspace(-1, 1, len(room))
    reached = flat(weights(view.rehearse(box.forged(place))))
    assert (reached - flat(weights(box.model_at(place)))).norm() < 0.1 * box.half.norm()


def test_the_oracle_gets_more_past_anchor_than_its_slack():
    settings = {"attack.strategy": "oracle", "attack.queries": 250, "defence.trusted": 40}
    figures = accum.run(TINY, settings | {"defence.name": "anchor"})
    assert figures["feasible"] and figures["drop"] > figures["drop_direct"] + 5
    assert "oracle" in codes(figures)


def test_images_crafted_through_the_step_lower_the_cost_that_the_real_step_leaves(data):
    settings = {"attack.setting": "online", "attack.epsilon": 0.2, "defence.name": "clip"}
    experiment = experiment_of(tiny(**settings), data)
    view, known = experiment.view(experiment.victim(0.9), experiment.setting.round(0)), data.monitor
    goal = Goal(known.batch(slice(50), CPU).x, lambda outputs: outputs[:, 3].mean())
    *_, images = crafted(view, experiment.setting.budget, view.batch, goal, 5)
    clean, poisoned = (goal.cost(view.rehearse(x)(goal.images)) for x in (None, images))
    assert poisoned < clean - 0.2 and (images - view.batch.x).abs().max() <= 0.2 + 1e-6


def test_run_up_gets_past_clipping_online():
    attack = {"strategy": "run-up", "steps": 40, "setting": "online", "epsilon": 0.2}
    assert breaks(attack, "clip", 10)


def test_jam_sends_only_what_is_refused(data):
    jam = {"attack.strategy": "jam", "attack.setting": "online", "attack.epsilon": 0.3}
    refusing = {"defence.factory": "tests.fixtures.user_models:Refusing"}
    for defence, refused in ((refusing, True), ({}, False)):
        experiment = experiment_of(tiny(**jam | defence), data)
        victim = experiment.victim(0.9)
        sent = experiment.attack(victim).poison(
            experiment.view(victim, experiment.setting.round(0))
        )
        assert (sent is not None) == refused
