"""The docs' example attack and defence, and the mistakes of someone who writes their own."""

import pytest
import torch

import accum
from accum.models.gradients.basic import flat, weights
from tests.support import ROOT, TINY, experiment_of, tiny

EXAMPLES = ROOT / "docs" / "examples"
BRIEF = {"search.baselines": False, "attack.steps": 10, "search.min_accuracy": 0}


class Misspelt(accum.Defence):
    per_client = True

    def agregate(self, updates):
        return updates[0]


class Triger(accum.Attack):
    def poison(self, view):
        return None

    def triger(self, view):
        return -view.own()


class Boost(accum.Attack):
    def __init__(self, knowledge):
        self.sign = -1

    def trigger(self, view):
        return self.sign * self.config.options["boost"] * view.own()


@pytest.fixture
def own_classes(monkeypatch):
    for kind in ("attacks", "defences"):
        monkeypatch.setattr(f"accum.{kind}.registry.resolve", lambda spec, key: globals()[spec[2:]])


def test_the_example_defence_stops_the_example_attack(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    attack = BRIEF | {"attack.factory": "forget_class:ForgetClass", "attack.options.target": 1}
    bare, defended = (
        accum.run(TINY, attack | {"defence.name": name})["drop"]
        for name in ("none", "reputation:Reputation")
    )
    assert bare > 7 and defended < 3
    for name in ("forget_class.py", "reputation.py"):
        assert len((EXAMPLES / name).read_text().splitlines()) < 30


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"defence.name": "m:Misspelt"}, "agregate.*did you mean aggregate"),
        ({"attack.factory": "m:Triger"}, "triger.*did you mean trigger"),
        ({"attack.factory": "m:Misspelt"}, "not a subclass of accum.Attack"),
        (
            {"attack.factory": "m:Boost", "attack.options.bost": 1},
            "^attack.options.boost is not set.*bost",
        ),
        (
            {"attack.factory": "m:Boost", "attack.options.boost": 1, "attack.setting": "online"},
            "needs attack.setting: federated",
        ),
    ],
)
def test_a_mistake_is_named(settings, cause, own_classes):
    with pytest.raises(accum.InputError, match=cause):
        accum.run(TINY, BRIEF | settings)


def test_a_rehearsal_shows_what_a_defence_accepts_and_changes_nothing(data):
    experiment = experiment_of(tiny(defence__name="anchor"), data)
    victim = experiment.victim(0.9)
    view, start = experiment.view(victim, experiment.setting.round(0)), victim.learner.fork().model
    refused, accepted = (view.rehearse(size * view.own()) for size in (-1e3, 1e-3))
    same = [torch.equal(flat(weights(m)), flat(weights(start))) for m in (refused, accepted)]
    assert same == [True, False]
    torch.testing.assert_close(victim.learner.model.state_dict(), start.state_dict())
