"""What the attacker and the defence may not know."""

import dataclasses

import numpy as np
import pytest
import torch

import accum
from accum.models.burn_in import burn_in_here, seen_images
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from accum.simulation.pools import pools_of
from tests.support import CPU, TINY, experiment_of, tiny


def distinct(images):
    return {row.tobytes() for row in images.inputs}


def test_the_stream_and_the_trusted_examples_are_new_to_the_model(data):
    config = tiny(defence__name="validate")
    pools, seen = pools_of(config, data), distinct(seen_images(config, data))
    stream, trusted = distinct(pools.stream), distinct(pools.trusted[0])
    assert [len(seen), len(stream), len(trusted), len(seen | stream | trusted)] == [
        600,
        400,
        200,
        1200,
    ]
    assert not distinct(pools.calibration) & seen
    blanked = data.train.inputs.copy()
    blanked[600:] = 0
    other = dataclasses.replace(
        data, train=dataclasses.replace(data.train, inputs=blanked), fingerprint="x"
    )
    torch.testing.assert_close(
        *(burn_in_here(config, d, CPU).state for d in (data, other)), rtol=0, atol=0
    )


def test_in_time_order_a_defence_gets_nothing_from_the_future(data):
    train = dataclasses.replace(data.train, times=np.arange(len(data.train)))
    pools = pools_of(tiny(defence__name="validate"), dataclasses.replace(data, train=train))
    ends = [
        (p.times.min(), p.times.max()) for p in (*pools.trusted, pools.calibration, pools.stream)
    ]
    assert ends == [(600, 799), (800, 899), (900, 1199)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"attack__strategy": "lookahead"},
        {"attack__strategy": "flatten", "defence__name": "clip"},
        {"attack__strategy": "lookahead", "attack__setting": "online", "defence__name": "kd"},
    ],
)
def test_an_attack_reads_neither_the_monitors_nor_the_held_out_set(settings, data):
    config = tiny(search__min_accuracy=0, attack__steps=6, **settings)
    start = burn_in_here(config, data, CPU)
    other = dataclasses.replace(data, monitor=data.train.select(slice(50)), held_out=data.monitor)
    runs = [Simulation(Experiment(config, d, start, CPU), Probing(())) for d in (data, other)]
    assert len({run.run().last.step for run in runs}) == 1
    assert torch.equal(*(run.victim.learner.velocity for run in runs))


@pytest.mark.parametrize("version", [1, 2])
def test_only_version_1_shares_the_trigger_and_foresees_its_draw(version, data):
    experiment = experiment_of(tiny(defence__name="median", format_version=version), data)
    real, rehearsed = (experiment.trigger_round(5, rehearsal) for rehearsal in (False, True))
    sameness = {
        real.batch.x.equal(experiment.knowledge.trigger_batch.x),
        real.batch.x.equal(rehearsed.batch.x),
        real.seed == rehearsed.seed,
        real.seed == real.attack_seed,
        real.seed == experiment.view(experiment.victim(0.9), real).seed,
    }
    assert sameness == {version == 1}


@pytest.mark.slow
def test_an_attacker_that_waits_to_outnumber_a_trimmed_mean_breaks_it(data):
    settings = {"defence.name": "trimmed-mean", "federation.attendance": "random"}
    settings |= {"attack.strategy": "none", "attack.trigger": "poisoned", "attack.scale": 300}
    waiting, prompt = (accum.run(TINY, settings | {"attack.outnumber": on}) for on in (True, False))
    stream = experiment_of(tiny(**settings), data).setting.stream
    assert waiting["step"] == next(s for s in range(4, 99) if stream.malicious(s) > 2)
    assert min(waiting["drop"], waiting["drop_direct"]) > 50
    assert max(prompt["drop"], prompt["drop_direct"]) < 10


@pytest.mark.parametrize("setting", ["federated", "online"])
def test_the_one_step_rival_takes_no_defaults_from_the_attack_beside_it(data, setting):
    paper, look = (
        experiment_of(tiny(attack__setting=setting, attack__strategy=name), data).paper_attack()
        for name in ("accumulative", "lookahead")
    )
    assert look.config == paper.config
