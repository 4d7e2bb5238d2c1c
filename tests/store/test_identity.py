"""Whether a config may go on with a folder, an older one included."""

import json

import pytest

from accum.config.loading import load_config
from accum.store import identity, migrations
from accum.store.records import Manifest
from tests.support import ROOT, Invented


def test_only_changes_of_meaning_count():
    config = Invented(data__path="/a").config
    free = {
        "resources.cpus": 4,
        "search.trials": 9,
        "tracking.uri": "x",
        "data.path": "/b",
        "name": "n",
    }
    assert identity.differences(config, config.updated(free)) == []
    assert identity.differences(config, config.updated({"seed": 1})) == ["seed: was 0, now 1"]


def test_a_folder_begun_under_a_former_default_goes_on_with_it():
    given, said = Invented(defence__name="kd", attack__setting="online").config, []
    for sigma, changes in ((0.01, []), (0.5, ["defence.sigma: was 0.5, now null"])):
        stored = given.updated({"defence.sigma": sigma})
        read = migrations.continuing(stored, given, said.append)
        assert identity.differences(stored, read) == changes
    assert len(said) == 1 and "keeps defence.sigma: 0.01" in said[0]


@pytest.mark.parametrize(("defence", "kept"), [("validate", "restore"), ("none", None)])
def test_a_folder_of_version_1_keeps_the_rollback_that_made_its_results(defence, kept):
    values = json.loads((ROOT / "tests/fixtures/format-1/sweep/sweep.json").read_text())
    values["config"]["defence"]["name"] = defence
    given = load_config(ROOT / "tests/fixtures/format-1/config.yaml", {"defence.name": defence})
    read = migrations.continuing(migrations.migrated(Manifest(**values)).config, given, print)
    assert read.defence.rollback_momentum == kept
