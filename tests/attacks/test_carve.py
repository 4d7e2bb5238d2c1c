"""Carve: traps that only the running statistics set off, and a whole run past `anchor`."""

import pytest
import torch

import accum
from accum.attacks.refusals.carve import Plane
from accum.models.scoring import logits
from tests.attacks.test_seesaw import table  # noqa: F401
from tests.support import TINY, experiment_of, tiny


def test_a_trap_takes_exactly_the_examples_beyond_its_plane(data):
    experiment = experiment_of(tiny(attack__strategy="carve", model__name="mlp"), data)
    attack = experiment.attack(victim := experiment.victim(0.9))
    x, silent = attack.validation.x, attack._with_traps(victim.learner.model, {})
    direction = torch.randn(x[0].numel(), generator=torch.manual_seed(0))
    direction /= (x.flatten(1) @ direction).std()
    heights = x.flatten(1) @ direction
    gaps = (ordered := heights.sort().values[-30:]).diff()
    height = ordered[gaps.argmax()] + gaps.max() / 2
    trapped = attack._with_traps(silent, {0: Plane(direction, height)})
    silent.train()(x)  # the round's own pass, which comes before the step
    trapped.load_state_dict(dict(silent.named_buffers()), strict=False)
    beyond, found = heights > height, logits(trapped, x)
    assert beyond.any() and (found[beyond].argmax(1) == attack._label).all()
    torch.testing.assert_close(found[~beyond], logits(silent, x)[~beyond])


def test_a_participant_gets_one_step_past_anchor(table):  # noqa: F811
    victim = {"model.norm": "batch", "model.width": 64, "defence.name": "anchor"}
    attack = {"attack.strategy": "carve", "attack.steps": 1500, "attack.knowledge": "own"}
    figures = accum.run({}, table | victim | attack | {"defence.trusted": 60, "attack.fall": 20})
    assert figures["feasible"] and figures["drop"] > 10 and figures["ending"] == "fired"


def test_another_model_is_refused():
    with pytest.raises(accum.InputError, match="carve needs an MLP with BatchNorm"):
        accum.run(TINY, {"attack.strategy": "carve"})
