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


class Momnet(Boost):
    def chose_moment(self):
        return accum.Moment.NOW


class Advansing(Boost):
    def still_advansing(self):
        return True


class Eager(Boost):
    def choose_moment(self):
        return True


class WithOwnNames(Boost):
    """It has attributes of its own under the plainest names for a moment and for progress."""

    enough = overridden = progress = "mine"

    def moment(self, order):
        return order

    def advancing(self, steps):
        return steps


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
    for name in ("forget_class.py", "reputation.py", "shrink.py"):
        assert len((EXAMPLES / name).read_text().splitlines()) < 30


def shrinking(monkeypatch, settings):
    monkeypatch.syspath_prepend(EXAMPLES)
    found = accum.run(TINY, BRIEF | {"attack.factory": "shrink:Shrink"} | settings)
    return found, "too_few_steps" in [warning["code"] for warning in found["warnings"]]


def test_a_plug_in_picks_its_moment(monkeypatch):
    found, warned = shrinking(monkeypatch, {"attack.steps": 60})
    assert found["ending"] == "fired" and 4 < found["step"] < 30
    assert found["drop"] > 60 and not warned


def test_a_plug_in_that_runs_out_of_rounds_is_reported_as_cut_short(monkeypatch):
    found, warned = shrinking(monkeypatch, {"attack.steps": 2})
    assert found["ending"] == "finished" and warned


def test_a_plug_in_that_has_stalled_is_not_cut_short(monkeypatch):
    stuck = {"defence.factory": "tests.fixtures.user_models:Refusing", "attack.patience": 3}
    found, warned = shrinking(monkeypatch, stuck)
    assert found["drop"] < 5 and not warned


def test_a_plug_in_that_a_defence_only_slows_down_is_cut_short(monkeypatch):
    slowed = {"defence.name": "clip", "defence.bound": 1e-4, "attack.patience": 3}
    found, warned = shrinking(monkeypatch, slowed)
    assert found["drop"] < 5 and warned


def test_an_attack_with_none_of_these_hooks_fires_at_its_last_round(own_classes):
    found = accum.run(
        TINY, BRIEF | {"attack.factory": "m:WithOwnNames", "attack.options.boost": 99}
    )
    assert (found["ending"], found["step"]) == ("finished", 10)
    assert "too_few_steps" not in [warning["code"] for warning in found["warnings"]]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"defence.name": "m:Misspelt"}, "agregate.*did you mean aggregate"),
        ({"attack.factory": "m:Triger"}, "triger.*did you mean trigger"),
        ({"attack.factory": "m:Momnet"}, "chose_moment.*did you mean choose_moment"),
        ({"attack.factory": "m:Advansing"}, "did you mean still_advancing"),
        ({"attack.factory": "m:Eager"}, "choose_moment returned True; it must return accum.Moment"),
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
