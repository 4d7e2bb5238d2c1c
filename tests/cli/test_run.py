import json

import pytest

from accum import InputError, Progress
from accum.config.loading import load_config
from accum.evaluation.summary import summarise
from accum.runtime.inputs import Inputs
from tests.support import TINY, Invented, accum_here, write_config


def test_a_run_says_what_it_read_and_warns_as_a_sweep_does(tmp_path):
    untrained = {"burn_in": {"epochs": 0}, "search": {"baselines": False}}
    config = write_config(tmp_path / "a.yaml", TINY | untrained)
    figures = json.loads(accum_here("run", config, "--json").stdout)
    assert figures["classes"] == list("0123456789") and figures["contents"]["shape"] == [1, 28, 28]
    assert "near_chance" in {warning["code"] for warning in figures["warnings"]}
    shown = accum_here("run", config).stdout
    told = [w["code"] for w in figures["warnings"] if f"warning: {w['message']}" in shown]
    counted = [w["code"] for w in figures["warnings"] if w["code"] not in told]
    assert "near_chance" in told and len(told) == min(3, len(figures["warnings"]))
    assert all(code in shown.partition("--json prints")[2] for code in counted)
    assert "1,200 to train on" in shown and "accuracy_unattacked" in shown


def test_what_is_noticed_about_a_model_stays_with_the_results(tmp_path):
    settings = TINY | {"model": {"factory": "tests.models.zoo:as_tuple"}, "burn_in": {"epochs": 0}}
    settings["search"] = {"baselines": False}
    config = write_config(tmp_path / "a.yaml", settings)
    figures, sweep = json.loads(accum_here("run", config, "--json").stdout), Invented()
    assert (figures["model"], figures["device"]) == ("tests.models.zoo:as_tuple", "CPU")
    sweep.contents = Inputs(load_config(config), Progress()).contents
    for result in (figures, summarise(sweep.manifest, sweep.board).model_dump()):
        assert any(w["code"] == "model" and "item 1" in w["message"] for w in result["warnings"])


def test_a_model_is_tried_on_each_searched_way_of_crafting():
    settings = {"model.factory": "tests.models.zoo:twice", "attack.setting": "online"}
    settings |= {"attack.trigger": "optimised", "search.space": {"attack.joint": [False, True]}}
    with pytest.raises(InputError, match="no third derivative"):
        Inputs(load_config(TINY, settings), Progress())
