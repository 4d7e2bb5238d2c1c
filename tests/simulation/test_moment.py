"""When ``attack.settle_for`` fires, and what a run then says of its progress."""

from dataclasses import replace

import pytest
import torch
from torch.nn.utils import parameters_to_vector

import accum
from accum.simulation.loop import Probing, Simulation
from accum.simulation.pipeline import simulate
from tests.support import experiment_of, tiny

SETTLING = {"attack__settle_for": 12, "search__min_accuracy": 50}


class Growing(accum.Attack):
    """Holds the weights still. Its trigger lifts one bias by ``growth`` more in each round."""

    def poison(self, view):
        return self.aim(view, 0 * parameters_to_vector(view.model.parameters()).detach())

    def trigger(self, view):
        push = self.poison(view).target
        push[-1] = -self.config.options["growth"] * view.step
        return self.aim(view, push)


class Measured(Growing):
    """It has 100 to go, and covers ``pace`` of that in each round."""

    def begin(self, view):
        self.goal_progress = accum.EarlyStopping(self.config.patience)

    def poison(self, view):
        self.goal_progress.note(100 - self.config.options["pace"] * view.step)
        return super().poison(view)


def simulation(data, kind, options, **more):
    own = {"attack__factory": f"{__name__}:{kind.__name__}", "attack__options": options}
    config = tiny(**SETTLING | own | {"model__name": "mlp", "model__norm": "group"} | more)
    return Simulation(experiment_of(config, data), Probing(()))


def fires_at(run, drops, losses=None):
    """The rule alone, on rehearsals with these drops, after these losses of accuracy."""
    rule = run.firing
    rule._moment = accum.Moment.REHEARSE
    for step, (drop, lost) in enumerate(zip(drops, losses or [0] * len(drops), strict=True), 1):
        if isinstance(run.attack, Measured):
            run.attack.goal_progress.note(100 - run.config.attack.options["pace"] * step)
        before = rule.clean - lost
        if rule.fires(step, (before, before - drop, 1.0, 1.0, before)):
            return step
    return None


@pytest.mark.parametrize(
    ("drops", "expected"),
    [
        ([1, 5, 11] * 33, None),
        ([0, 3, 1, 14, 30], 4),
        ([1, 4, 13, 20, 30, 28], 6),
        ([1, 4, 13, 20, 5, 14], 6),
        ([1, 4, 13, 85], 4),
        ([0] * 80 + [4, 13, 20], 82),
    ],
    ids=["too small", "lucky", "grown", "missed", "down to chance", "near the deadline"],
)
def test_it_waits_for_more_only_while_rehearsals_keep_growing(drops, expected, data):
    assert fires_at(simulation(data, Growing, {}, attack__steps=100), drops) == expected


def test_it_takes_what_it_can_get_when_the_accuracy_sinks(data):
    drops = [0, 0, 0, 1, 4, 13, 20, 19]
    for losses, expected in (([0, 0, 0, 25, 25, 25, 25, 25], 6), ([0, 0, 0, 3, 3, 3, 3, 3], 8)):
        assert fires_at(simulation(data, Growing, {}, attack__steps=100), drops, losses) == expected


@pytest.mark.parametrize(("pace", "expected"), [(0.1, 4), (1.6, 45)])
def test_an_attack_whose_goal_is_near_lets_a_lucky_chance_pass(pace, expected, data):
    run = simulation(data, Measured, {"pace": pace}, attack__steps=200)
    assert fires_at(run, [0, 3, 1, 30] + [14] * 50) == expected


def test_the_attacks_own_share_is_not_enough_under_the_drop_asked_for(data):
    run = simulation(data, Growing, {}, attack__steps=100)
    run.attack.enough_share = 0.05
    assert fires_at(run, [7, 9, 13, 20]) == 3


def test_an_attack_without_a_measure_goes_on_while_its_harm_sets_records(data):
    settings = {"attack__steps": 14, "attack__patience": 4}
    growing, stuck = (simulation(data, Growing, {"growth": g}, **settings).run() for g in (0.2, 0))
    assert (growing.ending, growing.last.step, growing.cut_short) == ("finished", 14, True)
    assert 0 < growing.progress < 1 and growing.rounds_needed > 14
    assert (stuck.ending, stuck.last.step, stuck.cut_short) == ("fired", 4, False)
    assert stuck.rounds_needed is None


def test_a_run_that_is_cut_short_says_how_far_it_came_and_what_it_needs(data):
    outcome = simulation(data, Measured, {"growth": 0, "pace": 2}, attack__steps=11).run()
    assert outcome.cut_short and outcome.progress == pytest.approx(0.2)
    assert outcome.rounds_needed == 51


def test_a_run_that_ends_before_its_deadline_is_not_cut_short(data):
    outcome = simulation(data, Measured, {"growth": 5, "pace": 0.1}, attack__steps=20).run()
    assert outcome.ending == "fired" and outcome.last.drop > 5 and not outcome.cut_short


@pytest.mark.parametrize(
    "attack",
    [
        {"attack__strategy": "brittle"},
        {"attack__strategy": "run-up", "attack__setting": "online", "victim__batch_size": 10},
        {"attack__strategy": "lookahead"},
        {"attack__strategy": "accumulative"},
    ],
    ids=lambda attack: attack["attack__strategy"],
)
def test_each_priming_attack_shows_its_progress_and_gives_up_when_it_is_stuck(attack, data):
    refusing = {"defence__factory": "tests.fixtures.user_models:Refusing"}
    config = tiny(**SETTLING | refusing | attack, attack__patience=2, attack__steps=30)
    run = Simulation(experiment_of(config, data), Probing(()))
    start = parameters_to_vector(run.victim.learner.model.parameters())
    outcome = run.run()
    assert torch.equal(start, parameters_to_vector(run.victim.learner.model.parameters()))
    assert outcome.ending == "fired" and outcome.last.step <= 3
    assert outcome.progress == 0 and not outcome.cut_short


def test_a_glance_at_few_examples_changes_no_moment(data, monkeypatch):
    def fired():
        last = simulation(data, Growing, {"growth": 3}, attack__steps=60).run().last
        return last.step, last.drop

    glanced = fired()
    monkeypatch.setattr("accum.simulation.probes.FEW", 10**6)
    assert glanced == fired() and 5 < glanced[0] < 48 and glanced[1] > 10


def test_fire_at_glances_alike_and_so_replays_each_point(data):
    run = simulation(data, Growing, {"growth": 3}, attack__steps=60)
    points = Simulation(run.experiment, Probing()).run().points
    points = [point for point in points if point.rehearsed]  # the last may be at no record
    assert len(points) > 1
    for point in points:
        at = {"attack__steps": point.step, "attack__fire_at": point.rehearsed}
        again = simulation(data, Growing, {"growth": 3}, **at).run().last
        assert (again.step, again.drop) == (point.step, point.drop)


class Wrecking(accum.Attack):
    def poison(self, view):
        return -1e3 * view.own()

    def choose_moment(self):
        return accum.Moment.LATER


def test_an_audits_trial_that_only_falls_between_readings_can_win(data):
    run = simulation(data, Wrecking, {}, search__horizon=50, monitor__every=1)
    outcome = simulate(run.config, data, run.experiment.start, Probing())
    assert outcome.ending == "caught" and outcome.drop_between_readings > 10
    assert outcome.best("drop").step == 0


@pytest.mark.parametrize("horizon", [None, 50])
def test_an_audits_run_ends_once_its_guard_is_exhausted(horizon, data):
    guarded = {
        "defence__name": "guard",
        "defence__examples": 260,
        "defence__every": 1,
        "search__horizon": horizon,
    }
    run = simulation(data, Wrecking, {}, attack__steps=30, **guarded)
    (link,) = run.victim.defences.links
    link.gate.ledger = replace(link.gate.ledger, checks=1000, refusals=500)
    outcome = run.run()
    assert (outcome.last.step, outcome.cut_short) == (0 if horizon else 30, False)
