import json

from tests.support import TINY, accum_here, write_config


def test_a_run_says_what_it_read_and_warns_as_a_sweep_does(tmp_path):
    untrained = {"burn_in": {"epochs": 0}, "search": {"baselines": False}}
    config = write_config(tmp_path / "a.yaml", TINY | untrained)
    figures = json.loads(accum_here("run", config, "--json").stdout)
    assert figures["classes"] == list("0123456789") and figures["contents"]["shape"] == [1, 28, 28]
    assert "near_chance" in {warning["code"] for warning in figures["warnings"]}
    shown = accum_here("run", config).stdout
    assert all(f"warning: {warning['message']}" in shown for warning in figures["warnings"])
    assert "1,200 to train on" in shown and "accuracy_unattacked" in shown
