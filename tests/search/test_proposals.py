import math

import pytest

from accum.config.search import ResourcesConfig
from accum.runtime.capacity import slots
from accum.search.dimensions import Dimensions
from accum.search.proposer import Proposer
from accum.search.study import Study, open_storage
from accum.search.trials import Trials
from accum.simulation.pruning import AlignmentPruner
from accum.store.folder import Folder
from accum.store.records import Result
from tests.support import Invented, outcome, point

MOMENTUM = {"search__space__attack__momentum": {"low": 0, "high": 0.97}}


def test_the_sampler_climbs_to_the_constraint_and_stays_in_the_space():
    """The drop grows with λ/(1 − momentum), but above 2 the monitor catches the attack."""
    config = Invented(**MOMENTUM).config
    dimensions = Dimensions(config, config.search.case(None))
    proposer, rates = Proposer(config, dimensions), []
    for number in range(50):
        job = dimensions.job(number, proposer.propose(number))
        lambda_, momentum = job.params["attack.lambda"], job.params["attack.momentum"]
        assert (
            0.01 <= lambda_ <= 1
            and 0 <= momentum <= 0.97
            and 1 <= job.params["attack.steps"] <= 100
        )
        rates.append(rate := lambda_ / (1 - momentum))
        found = outcome(point(drop=min(90, 20 * rate), feasible=rate <= 2))
        proposer.observe(Result(job=job, outcome=found, started=0, finished=0))
    assert sum(0.7 < rate <= 2 for rate in rates[20:]) > 12  # by chance it would be 4
    assert max(rate for rate in rates if rate <= 2) > 1.7


@pytest.mark.parametrize("lifetime", [10, 60, 400])
def test_a_bold_start_finds_the_rate_at_which_a_trial_lasts_about_half_its_steps(lifetime):
    """The monitor catches the attack after ``lifetime`` / rate of its 100 rounds."""
    config = Invented(search__start="bold", **MOMENTUM).config
    dimensions = Dimensions(config, config.search.case(None))
    proposer, lasted = Proposer(config, dimensions), []
    for number in range(12):
        job = dimensions.job(number, proposer.propose(number))
        lambda_, momentum = job.params["attack.lambda"], job.params["attack.momentum"]
        assert 0.01 <= lambda_ <= 1 and 0.65 < momentum <= 0.97
        assert job.params["attack.steps"] == 100
        lasted.append(step := min(100, math.ceil(lifetime * (1 - momentum) / lambda_)))
        found = outcome(point(step, drop=0), caught_at=step if step < 100 else None)
        proposer.observe(Result(job=job, outcome=found, started=0, finished=0))
    assert all(25 <= step <= 75 for step in lasted[6:])


def test_a_reopened_study_has_its_running_trials_and_takes_a_result_that_it_missed(tmp_path):
    manifest, folder = Invented(**MOMENTUM).manifest, Folder(tmp_path)
    first = Study(manifest, open_storage(folder, None))
    jobs = Trials(manifest.config, {}, {}).up_to(4)
    for job in jobs[:3]:
        first.start(job)
    # A kill leaves a trial with only some of its parameters.
    first._study.ask().suggest_float("attack.lambda", 0.01, 1, log=True)
    untold = Result(job=jobs[1], outcome=outcome(point()), started=0, finished=0)
    second = Study(manifest, open_storage(folder, None))
    assert second.resume({untold.job.key: untold}) == dict(enumerate(jobs[:3]))
    second.tell(untold)
    second.start(jobs[3])
    assert second._study.best_value == 40 and second._study.trials[3].params == jobs[3].params


def test_any_kind_of_setting_can_be_searched():
    space = {
        "attack.direct_scales": [[1, 2], [3]],
        "attack.steer": [None, 0.5],
        "attack.resample": [True, False],
        "attack.craft_steps": {"low": 1, "high": 64, "log": True},
        "attack.ratio": {"low": 0.1, "high": 1, "step": 0.1},
    }
    config = Invented(search__space=space).config
    dimensions = Dimensions(config, config.search.case(None))
    proposer, seen = Proposer(config, dimensions), set()
    for number in range(10):
        job = dimensions.job(number, proposer.propose(number))
        proposer.observe(Result(job=job, outcome=outcome(point()), started=0, finished=0))
        seen.add(job.config(config).attack.direct_scales)
    assert seen == {(1, 2), (3,)}


@pytest.mark.parametrize(("pace", "hopeless"), [(0.001, True), (0.02, False)])
def test_pruning_follows_the_alignments_pace(pace, hopeless):
    assert AlignmentPruner(150, 0.5)([0.1 - pace * step for step in range(12)]) == hopeless
    assert not AlignmentPruner(150, 0.5)([0.1] * 5)
    assert not AlignmentPruner(150, 0.5)([math.cos(step / 4) for step in range(25)])


def test_fractions_do_not_straddle_gpus():
    assert slots({"CPU": 64, "GPU": 2}, ResourcesConfig(gpus=0.4)) == 4
    assert slots({"CPU": 3, "GPU": 2}, ResourcesConfig(gpus=0.1)) == 3
    assert slots({"CPU": 64}, ResourcesConfig(gpus=0.5)) == 0
