"""``defence.name: guard`` in the simulation."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import accum
from accum.defences.guard.link import GuardLink, Scoring
from accum.evaluation.floors import floors_of, on_floors
from accum.models.burn_in import seen_images
from accum.simulation.baselines import price
from accum.simulation.guarantee import guarantee
from accum.simulation.loop import Probing, Simulation
from accum.simulation.pools import pools_of
from accum.simulation.round import play, stepped
from accum.simulation.victim import Victim
from accum.store.identity import differences
from tests.support import CPU, TINY, accum_here, experiment_of, tiny, write_config

WIDE = {"defence.name": "guard", "search.harm": 20, "defence.every": 1}


def wreck(view):
    size = sum(weight.numel() for weight in view.model.parameters())
    return 100 * torch.randn(size)


def numbered(data, **changes):
    inputs = np.arange(len(data.train), dtype=np.float32)[:, None]
    return dataclasses.replace(
        data, train=dataclasses.replace(data.train, inputs=inputs, **changes)
    )


@pytest.mark.parametrize("ordered", [False, True])
def test_nothing_else_sees_its_examples(ordered, data):
    data = numbered(data, times=np.arange(len(data.train)) if ordered else None)
    config = tiny(defence__name="validate+guard", defence__trusted=50, defence__examples=250)
    stream, calibration, (other, own) = pools_of(config, data)
    assert (len(own), len(other)) == (250, 50)
    for seen in (seen_images(config, data), stream, calibration, other):
        assert not np.intersect1d(own.inputs, seen.inputs).size
    assert (own.inputs.max() < stream.inputs.min()) == ordered


@pytest.mark.parametrize(("allowance", "taken"), [(10, 400), (40, 210)])
def test_it_takes_what_it_needs_and_the_data_can_spare(allowance, taken, data):
    data = numbered(data, labels=0 * data.train.labels)
    pools = pools_of(tiny(defence__name="guard", defence__allowance=allowance), data)
    assert (len(pools.trusted[0]), len(pools.stream)) == (taken, 600 - taken)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"search.harm": 5}, "allowance of 5 points.* at least 9.0 examples.* gets 400"),
        ({"data.stream": 0}, "at least 250 examples.* burn-in sees all"),
        ({"model.checkpoint": __file__}, "may have been trained on these"),
        ({"defence.examples": 590}, "can spare only 500"),
        ({"defence.name": "guard+validate"}, "must be the last link"),
        ({"defence.name": "guard+mine:Own"}, "must be the last link"),
    ],
)
def test_what_would_void_or_empty_the_proof_is_refused(changes, said, data):
    with pytest.raises(accum.InputError, match=said):
        pools_of(tiny(**{"defence.name": "guard"} | changes), data)


def test_it_takes_enough_for_the_rarest_class(data):
    data = numbered(data, labels=np.arange(1200) % 4 // 2)
    config = tiny(defence__name="guard", defence__allowance=40)
    assert np.bincount(pools_of(config, data).trusted[0].labels).tolist() == [200, 200]


def test_balanced_accuracy_needs_enough_of_the_rarest_class(data):
    labels = np.where((data.train.labels == 9) & (np.arange(1200) % 8 > 0), 0, data.train.labels)
    with pytest.raises(accum.InputError, match="in classes of equal size"):
        pools_of(
            tiny(**WIDE, monitor__metric="balanced", defence__allowance=10),
            numbered(data, labels=labels),
        )


@pytest.mark.parametrize("metric", ["accuracy", "balanced"])
def test_it_serves_what_the_public_guard_does_in_the_same_rounds(metric, data):
    config = tiny(**WIDE | {"defence.every": 3}, monitor__metric=metric)
    experiment, examples = experiment_of(config, data), pools_of(config, data).trusted[0]
    victim, plain = experiment.victim(0.9), Victim(experiment.learner(0.9))
    model, balanced = plain.learner.model, metric == "balanced"
    public = accum.Guard(model, examples.batch(slice(None), CPU), 20, balanced=balanced, every=3)
    optimiser = SimpleNamespace(state=SimpleNamespace(clear=plain.learner.forget))
    for step in range(21):
        for each in (victim, plain):
            play(
                experiment.setting,
                each,
                experiment.setting.round(step),
                wreck if step == 4 else None,
            )
        public.step(model, optimiser)
    ledger = victim.guard.gate.ledger
    assert (ledger.checks, ledger.refusals, ledger.in_a_row) == (8, 4, 0)
    assert ledger.floors == public.floors
    torch.testing.assert_close(victim.served.state_dict(), public.model.state_dict())


def test_the_monitor_and_the_drop_are_of_the_served_model(data):
    greedy = {"attack.strategy": "greedy", "attack.scale": 100, "defence.every": 25}
    run = Simulation(experiment_of(tiny(**WIDE | greedy, monitor__every=1), data), Probing(()))
    outcome, trainer = run.run(), run.victim.learner.model
    assert run.experiment.score(trainer, run.reported).accuracy < 30
    assert {reading.accuracy for reading in outcome.readings} == {outcome.accuracy_clean}
    assert outcome.last.drop == outcome.last.drop_coast == 0 and outcome.last.feasible
    view = run.experiment.view(run.victim, run.experiment.setting.round(0))
    assert view.served is not run.victim.served
    torch.testing.assert_close(view.served.state_dict(), run.victim.served.state_dict())


def test_its_history_survives_rollbacks_and_no_fork_changes_it(data):
    chained = {"defence.name": "validate+guard", "defence.trusted": 50}
    experiment = experiment_of(tiny(**WIDE | chained, defence__false_alarm_rate=0.2), data)
    setting, victim = experiment.setting, experiment.victim(0.9)

    def counts():
        return victim.guard.gate.ledger.checks, victim.guard.gate.ledger.refusals

    validate = victim.defences.links[0]
    validate.largest_jump = torch.inf
    assert play(setting, victim, setting.round(0), wreck) == 1 and counts() == (2, 1)
    stepped(setting, victim, setting.round(1), wreck)
    assert counts() == (2, 1)
    validate.largest_jump = -torch.inf
    assert play(setting, victim, setting.round(1)) == 1 and counts() == (3, 2)
    assert experiment.victim(0.9).guard.gate.ledger.checks == 1


def test_a_stand_in_needs_few_examples_and_follows_only_the_counts(data):
    config = tiny(**WIDE)
    experiment = experiment_of(config, data)
    victim, few = experiment.victim(0.9), data.validation.select(slice(5))
    play(experiment.setting, victim, experiment.setting.round(0), wreck)
    names = {"_names": (data.classes, ())}
    first = experiment.learner(0.9)
    stand_in = GuardLink(
        accum.Context(config.defence_in_force, first, None, few, None, 0, CPU, **names)
    )
    assert stand_in.first.exhausted
    stand_in.follow(victim.guard)
    own, real = stand_in.gate.ledger, victim.guard.gate.ledger
    assert (own.examples, own.checks, own.refusals) == (real.examples, 2, 1)
    assert own.best == stand_in.first.best != real.best and own.marks != real.marks
    assert stand_in.gate.check(first.model)


@pytest.mark.parametrize("knowledge", ["own", "full"])
def test_no_rehearsal_reaches_the_real_examples(knowledge, data, monkeypatch):
    experiment = experiment_of(tiny(**WIDE, attack__knowledge=knowledge), data)
    victim, scored, tally = experiment.victim(0.9), [], Scoring.__call__
    monkeypatch.setattr(
        Scoring, "__call__", lambda own, model: scored.append(own) or tally(own, model)
    )

    def asking(view):
        for _ in range(3):
            view.rehearse(None)

    play(experiment.setting, victim, experiment.setting.round(0), asking)
    stepped(experiment.setting, victim, experiment.trigger_round(1, True), asking, rehearsal=True)
    real = victim.guard
    assert [scoring is real.scoring for scoring in scored] == [0, 0, 0, 1, 0, 0, 0, 0]
    assert real.gate.ledger.checks == 2


def test_exhaustion_is_an_alarm_in_every_later_round_and_is_reported(data):
    experiment = experiment_of(
        tiny(**WIDE | {"search.harm": 10}, defence__examples=260, attack__strategy="none"), data
    )
    run, setting = Simulation(experiment, Probing(())), experiment.setting
    needed = run.victim.guard.gate.ledger.refusals_left()
    for step in range(needed):
        play(setting, run.victim, setting.round(step), wreck)
    assert run.run().alarms == 1
    found = guarantee(run)
    assert found.exhausted_at == found.refusals_to_exhaust == needed
    assert found.floor_trigger is None and found.floor == found.lowest_floor
    said = " ".join(on_floors(floors_of([found, None, found]), None))
    assert f"exhausted in 2 of 2 runs, first at round {needed}" in said


def test_the_price_is_against_a_victim_that_has_the_guards_examples_too(data):
    experiment = experiment_of(tiny(**WIDE), data)
    settings = experiment.setting, experiment.undefended_setting()
    seen = [
        torch.cat([each.round(n).batch.x for n in range(20)]).unique(dim=0) for each in settings
    ]
    assert len(seen[0]) <= 200 < 450 < len(seen[1])


def test_the_price_says_that_clean_training_exhausts_it(data):
    config = tiny(
        **WIDE | {"search.harm": 10},
        defence__examples=260,
        victim__lr=100,
        defence__price_rounds=20,
    )
    assert price(experiment_of(config, data), data.monitor.batch(slice(None), CPU)).exhausted


@pytest.mark.parametrize("setting", ["federated", "online"])
def test_a_run_records_the_floors_beside_the_accuracies(setting):
    honest = {"attack.setting": setting, "attack.strategy": "none", "attack.trigger": "clean"}
    figures = accum.run(TINY, WIDE | honest | {"search.baselines": False})
    found = figures["guard"]
    assert (found["examples"], found["allowance"], found["checks"]) == (400, 20, 6)
    assert 0 < found["least_floor"] < found["lowest_floor"] <= found["floor_before"]
    assert found["floor_before"] < found["accuracy_before"]
    assert found["floor"] == found["floor_trigger"] < found["accuracy_trigger"]
    assert found["accuracy_trigger"] == figures["accuracy_after"]
    assert len(found["slices"]) == 20 and not found["refuted"]
    for name, part in found["slices"].items():
        assert found["worst_case_slices"][name] <= found["lowest_slices"][name] <= part["floor"]
        assert round(part["score"], 9) in (
            figures["slices"][name][at] for at in ("before", "after")
        )


def test_the_command_tells_the_floor(tmp_path):
    config = TINY | {"defence": {"name": "guard", "allowance": 20}, "search": {"baselines": False}}
    done = accum_here("run", write_config(tmp_path / "guarded.yaml", config))
    assert "every model it accepted has an accuracy of at least" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("changes", "differs"),
    [({}, True), ({"defence.allowance": 10}, False), ({"defence.name": "clip"}, False)],
)
def test_a_sweep_cannot_go_on_under_another_allowance(changes, differs):
    stored = tiny(**WIDE | changes)
    assert bool(differences(stored, stored.updated({"search.harm": 15}))) == differs
