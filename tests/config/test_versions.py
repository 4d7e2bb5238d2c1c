"""An older config keeps its meaning, and only reading it asks for its version."""

from functools import partial

import pytest
import yaml

from accum.config.brief import to_brief_yaml
from accum.config.loading import load_config
from accum.config.schema import Config
from accum.config.versions import CONFIG_VERSION, VERSION_1, as_begun, upgraded


@pytest.mark.parametrize("stated", [{"format_version": 1}, {"Format_Version": "1"}])
def test_version_1_fills_only_what_is_left_out(stated):
    config = load_config(stated | {"Search": {"Confirm": 7}, "burn_in": {"momentum": 0.5}})
    assert {key: config.get(key) for key in VERSION_1} == VERSION_1 | {"search.confirm": 7}


@pytest.mark.parametrize(
    ("values", "version"), [({}, 1), ({"Format_Version": None}, 1), ({"Format_Version": 2}, 2)]
)
def test_an_assumed_version_yields_to_a_stated_one(values, version):
    assert load_config(values, version=1).format_version == version


@pytest.mark.parametrize(
    ("version", "overridden", "confirm"), [(1, [], 10), (1, ["search.confirm"], 3), (2, [], 3)]
)
def test_an_upgrade_keeps_the_victim_but_not_version_1s_seeds(version, overridden, confirm):
    old = load_config({"format_version": version, "search": {"confirm": 3}})
    new = Config.model_validate(upgraded(old.plain(), overridden))
    assert (new.format_version, new.search.confirm) == (CONFIG_VERSION, confirm)
    assert new.federation == old.federation and old.data.keep and not new.data.keep


@pytest.mark.parametrize(
    ("values", "begun", "version", "notices"),
    [({}, 1, 1, 1), ({"format_version": 2}, 1, 2, 0), ({}, 2, 2, 1), ({}, 3, 3, 1), ({}, 4, 4, 0)],
)
def test_a_config_without_a_version_takes_that_of_its_folder(values, begun, version, notices):
    said, stored = [], load_config({"format_version": begun})
    config = as_begun(load_config(values), stored, partial(load_config, values, None), said.append)
    assert (config.format_version, len(said)) == (version, notices)


@pytest.mark.parametrize(
    "values",
    [
        {"attack": {"lambda": 0.3}},
        {"format_version": 1, "data": {"keep": []}, "attack": {"evade": True}},
        {"burn_in": {"momentum": 0.5, "optimiser": "adam"}, "attack": {"momentum": 0.9}},
        {"burn_in": {"optimiser": "adamw", "lr": 0.1}, "victim": {"optimiser": "sgd"}},
    ],
)
def test_a_brief_config_reads_as_the_whole_one(values):
    config = load_config(values)
    brief = to_brief_yaml(config)
    assert load_config(yaml.safe_load(brief)) == config and len(brief.splitlines()) < 15
