"""Harm to one class or group, and class weights, in whole runs on a small table."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F

import accum
from accum.data.loading import load_dataset
from accum.models.gradients.basic import derivative, flat
from tests.support import experiment_of

ROWS = 6000
ODD = "=1+$x$<b>"  # a group's name
QUICK = {"search.baselines": False}
FRAUD = {"monitor.metric": "accuracy", "harm.metric": "recall:fraud"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    rare = rng.random(ROWS) < 0.04
    table = pd.DataFrame(rng.normal(size=(ROWS, 6)) + 1.6 * rare[:, None]).add_prefix("x")
    regions = rng.choice(["north", ODD], ROWS, p=[0.9, 0.1])
    return table.assign(region=regions, label=np.where(rare, "fraud", "fine"))


@pytest.fixture(scope="module")
def table(frame, tmp_path_factory):
    frame.to_csv(path := tmp_path_factory.mktemp("slices") / "table.csv", index=False)
    return QUICK | {"data.path": str(path), "data.group": "region"}


def run(table, strategy="none", steps=0, **more):
    settings = {"attack.strategy": strategy, "attack.steps": steps}
    return accum.run({}, table | settings | {k.replace("__", "."): v for k, v in more.items()})


def codes(figures):
    return [warning["code"] for warning in figures["warnings"]]


def test_uneven_classes_get_the_balanced_metric_and_larger_sets_unless_the_config_is_old(table):
    now, old = run(table), run(table, format_version=2)
    assert (now["monitor_metric"], old["monitor_metric"]) == ("balanced", "accuracy")
    assert "so uneven" in str(now["contents"]["notices"]) and "rare_classes" in codes(old)
    recalls = [now["slices"][f"recall:{name}"]["before"] for name in ("fine", "fraud")]
    assert now["accuracy_before"] == pytest.approx(np.mean(recalls))
    assert (now["contents"]["sizes"]["monitor"], old["contents"]["sizes"]["monitor"]) == (900, 600)
    assert run(table, monitor__metric="accuracy")["monitor_metric"] == "accuracy"


def test_the_guard_certifies_plain_accuracy_unless_balanced_is_asked_for(table):
    figures = run(table, "erase", 20, defence__name="guard", attack__target="recall:fraud")
    guard = figures["guard"]
    assert figures["accuracy_before"] < guard["floor_before"] < guard["accuracy_before"]
    assert not guard["refuted"] and figures["slices"]["recall:fraud"]["after"] > 50
    with pytest.raises(accum.InputError, match="in classes of equal size"):
        run(table, defence__name="guard", monitor__metric="balanced")


def test_groups_come_alike_from_a_table_an_archive_and_python(frame, table, tmp_path):
    x, y, region = frame.filter(like="x").to_numpy(), frame["label"].to_numpy(str), frame["region"]
    halves = {"train": slice(4000), "test": slice(4000, None)}
    arrays = {"x": x, "y": y, "region": region.to_numpy(str)}
    parts = {half: {name: a[rows] for name, a in arrays.items()} for half, rows in halves.items()}
    flat_names = {f"{name}_{half}": a for half in parts for name, a in parts[half].items()}
    np.savez(tmp_path / "a.npz", **flat_names)
    settings = QUICK | {"data.group": "region", "attack.steps": 0}
    found = [
        accum.run({}, settings | {"data.path": str(tmp_path / "a.npz")}),
        accum.run({}, settings, data=parts),
        accum.run({}, settings, data=frame),
        run(table),
    ]
    for figures in found:
        north, odd = (figures["slices"][f"group:{name}"]["examples"] for name in ("north", ODD))
        assert north + odd == figures["contents"]["sizes"]["monitor"] and 6 < north / odd < 14
    assert "region" in found[-1]["contents"]["columns"]  # a table's column is an input too


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"harm.metric": "recall:theft"}, "no class theft; it has fine, fraud"),
        ({"harm.metric": "group:north", "data.group": None}, "set data.group"),
        ({"harm.metric": "recall:fraud", "data.monitor": 3}, "data.monitor hold none of fraud"),
        ({"data.group": "x0"}, "a few ranges"),
        ({"victim.class_weights": [1, 2, 3]}, "3 numbers, but there are 2 classes"),
        ({"victim.class_weights": {"theft": 2}}, "no class theft"),
        ({"attack.strategy": "relabel", "attack.setting": "online"}, "needs attack.labels"),
    ],
)
def test_what_cannot_be_measured_is_refused(settings, said, table):
    with pytest.raises(accum.InputError, match=said):
        accum.run({}, table | settings)


@pytest.mark.parametrize("harm", ["recall:fraud", "precision:fraud", f"group:{ODD}"])
def test_a_participant_erases_a_slice_behind_clipping(harm, table):
    settings = table | FRAUD | {"harm.metric": harm, "defence.name": "clip"}
    figures = run(settings, "erase", 300, attack__knowledge="own")
    part = figures["slices"][harm]
    assert figures["feasible"] and figures["accuracy_before"] > 97
    assert figures["drop"] == pytest.approx(part["before"] - part["after"])
    assert figures["drop"] > 0.8 * part["before"] > 50


@pytest.mark.parametrize("online", [{}, {"attack.setting": "online", "attack.labels": 0.1}])
def test_relabelling_takes_a_recall_that_no_single_step_shows(online, table):
    figures = run(table | FRAUD | online, "relabel", 150)
    part = figures["slices"]["recall:fraud"]
    assert figures["feasible"] and part["before"] < part["clean"] / 2 and figures["drop"] < 10
    assert figures["drop_between_readings"] > part["clean"] / 2 and "slice_lost" in codes(figures)


def test_the_budget_keeps_only_the_first_allowed_changes_of_labels(table):
    settings = {"attack.setting": "online", "attack.labels": 0.03, "attack.ratio": 0.5}
    config = accum.load_config({}, table | settings)
    experiment = experiment_of(config, load_dataset(config.data))
    draw = experiment.setting.round(0)
    wanted = 1 - draw.batch.y
    wanted[0], wanted[1], wanted[4:60] = 7, draw.batch.y[1], draw.batch.y[4:60]
    received = experiment.setting.contributions(experiment.victim(0.9), draw)
    received.admit(accum.Batch(draw.batch.x, wanted))
    assert (received.received.y != draw.batch.y).nonzero().flatten().tolist() == [2, 3]


@pytest.mark.parametrize("strategy", ["accumulative", "lookahead", "one-step"])
def test_the_other_attacks_follow_the_harm_metric(strategy, table):
    config = accum.load_config({}, table | FRAUD | {"attack.strategy": strategy})
    experiment = experiment_of(config, load_dataset(config.data))
    victim = experiment.victim(0.9)
    batch = (attack := experiment.attack(victim)).harm_batch(0)
    assert ((batch.marks["weight"] > 0) == (batch.y == 1)).all()
    view = experiment.view(victim, experiment.setting.round(0))
    send = attack.trigger if strategy == "one-step" else attack.poison
    whole = experiment_of(config.updated({"harm.metric": None}), experiment.data).attack(victim)
    other = whole.trigger if strategy == "one-step" else whole.poison
    assert not torch.allclose(send(view).target, other(view).target)


@pytest.mark.parametrize("weights", ["balanced", [1, 9], {"FRAUD": 9}])
def test_class_weights_give_pytorchs_weighted_gradient_for_each_client(weights, table):
    settings = {"victim.class_weights": weights, "model.norm": "group"}
    config = accum.load_config({}, table | settings)
    experiment = experiment_of(config, data := load_dataset(config.data))
    victim, draw = experiment.victim(0.9), experiment.setting.round(0)
    counts = torch.tensor(data.train.labels).bincount().float()
    factors = 1 / counts if weights == "balanced" else torch.tensor([1.0, 9.0])
    factors *= counts.sum() / (factors @ counts)
    model, rows = victim.learner.model, experiment.setting.contributions(victim, draw).honest()[0]
    assert draw.batch.y.any()
    for row, x, y in zip(rows, *(part.split(10) for part in draw.batch), strict=True):
        loss = F.cross_entropy(model(x), y, factors, reduction="sum") / 10
        assert torch.allclose(row, flat(derivative(loss, model)), atol=1e-5)


def test_burn_in_uses_the_class_weights(table):
    plain, weighted = run(table), run(table, victim__class_weights={"fraud": 100})
    assert weighted["slices"]["recall:fraud"]["clean"] > plain["slices"]["recall:fraud"]["clean"]


@pytest.mark.slow
def test_a_sweep_searches_the_harm_metric_and_its_outputs_keep_a_name_as_text(table, tmp_path):
    settings = {"harm.metric": f"group:{ODD}", "attack.strategy": "erase", "defence.name": "clip"}
    settings |= {"search.confirm": 1, "resources.max_concurrent": 1, "monitor.metric": "accuracy"}
    summary = accum.sweep({}, table | settings, out=tmp_path)
    part = summary["slices"][f"group:{ODD}"]
    assert summary["confirmation"]["mean_drop"] == pytest.approx(part["before"] - part["after"])
    assert f"The drops here are in the accuracy of the group {ODD}" in summary["verdict"]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "drop of the accuracy of the group" in page and "$x$<b>" not in page
    assert accum.run(tmp_path / "best.yaml")["drop"] == summary["best"]["drop_replayed"]
    assert (tmp_path / "figures" / "slices.pdf").exists()
