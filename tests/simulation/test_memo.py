import pytest

from accum.models.burn_in import burn_in_here
from accum.simulation import experiment
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate
from tests.support import CPU, tiny

EVERYTHING = Probing((), held_out=True, baselines=True, twin=True)
QUICK = {"attack__steps": 2, "attack__direct": "paper", "defence__price_rounds": 3}
QUICK |= {"defence__false_alarm_rate": 0.2, "defence__calibration_batches": 10}
TIMES = {"seconds", "seconds_per_round", "seconds_per_round_undefended"}


def figures(data, kept, **settings):
    config = tiny(**QUICK | settings)
    outcome = simulate(config, data, burn_in_here(config, data, CPU), EVERYTHING, kept=kept)
    return outcome.model_dump(exclude={**dict.fromkeys(TIMES, True), "baselines": {"price": TIMES}})


@pytest.mark.slow
@pytest.mark.parametrize(
    "defence", ["validate", "anchor", "noise", "centered-clipping", "discrepancy"]
)
def test_a_second_attack_repeats_no_clean_round_and_finds_the_same(defence, data, monkeypatch):
    setting = "online" if defence == "discrepancy" else "federated"
    victim, kept = {"defence__name": defence, "attack__setting": setting}, {}
    victim |= {"attack__knowledge": "own", "monitor__early_stop": False}
    alone = figures(data, None, attack__strategy="greedy", **victim)
    figures(data, kept, attack__strategy="none", **victim)
    for name in ("_clean_steps", "_clean_updates"):
        monkeypatch.setattr(experiment.Experiment, name, lambda *_: pytest.fail("calibrated again"))
    known = len(kept)
    assert figures(data, kept, attack__strategy="greedy", **victim) == alone
    assert len(kept) == known == 4  # the real calibration and the replica's, the price and the twin


@pytest.mark.slow
@pytest.mark.parametrize(
    "other",
    [
        {"seed": 5},
        {"victim__lr": 0.01},
        {"defence__trusted": 40},
        {"federation__examples": 6},
        {"monitor__every": 1},
        {"search__max_accuracy_loss": 0},
    ],
    ids=str,
)
def test_another_victim_gets_its_own(other, data):
    kept = {}
    figures(data, kept, defence__name="validate")
    known = len(kept)
    alone = figures(data, None, defence__name="validate", **other)
    assert figures(data, kept, defence__name="validate", **other) == alone
    assert len(kept) == 2 * known
