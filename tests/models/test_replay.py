"""Runs the lines of docs/models.md on what ``--save`` wrote."""

import importlib
import json
import re

import numpy as np
import pytest
import torch

import accum
from tests.models import zoo
from tests.models.helpers import ONLINE, SMALLEST, factory, run
from tests.support import ROOT

PAGE = (ROOT / "docs" / "models.md").read_text("utf-8").partition("### Replay")[2]
START, FROM_STEP, FROM_EXAMPLES, BUILT_IN = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
ADAM = {"victim.optimiser": "adam", "victim.lr": 0.02}
FORGED = {"attack.trigger": "poisoned", "attack.scale": 3}
PERTURBED = ONLINE | {"attack.trigger": "optimised", "attack.epsilon": 0.3}
CASES = {
    "clean": ({"victim.weight_decay": 0.01}, FROM_STEP),
    "forged and clipped": (FORGED | {"defence.name": "clip", "defence.bound": 0.5}, FROM_STEP),
    "median under Adam": (FORGED | ADAM | {"defence.name": "median"}, FROM_STEP),
    "perturbed": (PERTURBED | {"data.mean": 0.13, "data.std": 0.3}, FROM_EXAMPLES),
    "perturbed under Adam": (PERTURBED | ADAM, FROM_EXAMPLES),
}


def replayed(folder, monkeypatch, *blocks, **names):
    """The drop, after making sure that the lines also arrive at the saved weights."""
    monkeypatch.chdir(folder)
    exec("\n".join(blocks), names)
    saved = torch.load("triggered.pt", weights_only=True)
    torch.testing.assert_close(names["model"].state_dict(), saved, rtol=1e-4, atol=1e-5)
    return names["drop"]


@pytest.mark.parametrize("case", CASES)
def test_the_documented_lines_give_the_printed_drop(case, digits, tmp_path, monkeypatch):
    overrides, block = CASES[case]
    told = run(digits, factory("with_dropout") | {"burn_in.epochs": 5} | overrides, save=tmp_path)
    model = zoo.with_dropout((1, 28, 28), 10)
    assert replayed(tmp_path, monkeypatch, START, block, model=model) == pytest.approx(told["drop"])


def test_a_step_that_was_taken_back_replays_as_none(digits, tmp_path, monkeypatch):
    overrides = FORGED | {"attack.scale": 1000, "defence.name": "validate", "burn_in.epochs": 5}
    told = run(digits, factory("for_rows") | overrides, save=tmp_path)
    model = zoo.for_rows((1, 28, 28), 10)
    assert replayed(tmp_path, monkeypatch, START, FROM_STEP, model=model) == told["drop"] == 0


def test_a_table_replays_on_the_built_in_network(table, tmp_path, monkeypatch):
    told = run(table, PERTURBED, save=tmp_path)
    (tmp_path / "config.yaml").write_text(json.dumps(SMALLEST | {"data": {"path": str(table)}}))
    drop = replayed(tmp_path, monkeypatch, BUILT_IN, START, FROM_EXAMPLES)
    assert drop == pytest.approx(told["drop"])
    assert np.load("trigger.npz")["x"].shape == (10, 3)
    assert not (tmp_path / "images.png").exists()


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("accum.config.loading", "load_config"),
        ("accum.data.loading", "load_dataset"),
        ("accum.models.building", "build_model"),
    ],
)
def test_the_imports_of_released_scripts_give_the_public_functions(module, name):
    assert getattr(importlib.import_module(module), name) is getattr(accum, name)
