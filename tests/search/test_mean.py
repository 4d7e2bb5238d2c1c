"""The search for the mean over seeds, on made-up attacks whose true means are known."""

from collections import Counter

import pytest
import yaml

import accum
from accum.config.loading import load_config
from accum.evaluation.breaks import fresh_seeds, search_seeds
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.seed_means import by_step, lasting_drop
from accum.evaluation.summary import summarise
from accum.reporting.outputs import write_records
from accum.reporting.pareto import pareto_chart
from accum.search.dimensions import Dimensions
from accum.search.proposer import Proposer
from accum.store.folder import Folder
from accum.store.records import Result
from benchmarks.simulated import simulate
from tests.support import outcome, point

STEPS = (10, 20, 30, 40)
LUCKY, NOISY, STEADY, WEAK = 1, 2, 3, 4
SPACE = {"attack.lambda": [LUCKY, NOISY, STEADY, WEAK], "attack.steps": [*STEPS]}


def config_of(**search):
    return load_config({"search": {"min_accuracy": 90, "trials": 16, "space": SPACE} | search})


def curve(kind, place):
    """The drop at each step on the seed in this place, or None after an alarm."""
    return {
        LUCKY: [0, 95 if place % 4 == 0 else 0, 0, 0],
        NOISY: [0, 0, 85, 85] if place % 3 else [0, 0, None, None],
        STEADY: [15, 35, 50 + place % 3, 90 if place % 4 == 1 else 10],
        WEAK: [1, 2, 3, 4],
    }[kind]


def made_up(task):
    config, job = task.config, task.job
    base = config_of()
    place = [*search_seeds(base), *fresh_seeds(base, "confirmation")].index(job.seed)
    drops = dict(zip(STEPS, curve(config.get("attack.lambda"), place), strict=True))
    points = [
        point(step, 96 - step / 10, drop or 0, feasible=drop is not None)
        for step, drop in drops.items()
        if step <= config.attack.steps
    ]
    return outcome(*(points if job.kind in ("trial", "race") else points[-1:]))


def swept(path, **search):
    simulate({path: config_of(**search)}, 2, made_up, lambda task: 1)
    folder = Folder(path)
    board = board_of(folder.manifest(), folder.results())
    return board, write_records(folder, folder.manifest(), board)


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    path = tmp_path_factory.mktemp("mean")
    return path, *swept(path, race=16)


def test_the_settings_and_the_step_with_the_best_mean_win_where_one_seed_finds_luck(
    searched, tmp_path
):
    *_, summary = searched
    assert summary.best.params == {"attack.lambda": STEADY, "attack.steps": 30}
    assert (summary.best.drop, summary.best.seeds, summary.best.caught) == (50 + 7 / 8, 8, 0)
    assert summary.confirmation.mean_drop == pytest.approx(51.1)
    _, one_seed = swept(tmp_path, seeds=1)
    assert (one_seed.best.drop, one_seed.confirmation.mean_drop) == (95, 28.5)


def test_seeds_that_were_caught_weigh_more_than_their_lost_drop():
    runs = [outcome(point(30, drop=85, feasible=place > 2)) for place in range(8)]
    (mean,) = by_step(runs).values()
    assert (mean.drop(), mean.caught) == (85 * 5 / 8, 3)
    assert mean.merit("drop") < 50 and runs[mean.typical("drop")].last.feasible


def test_a_run_counts_with_its_first_chance_from_a_step_on_or_with_its_alarm():
    late = outcome(point(13, drop=30), point(24, drop=60))
    caught = outcome(point(10, drop=10), point(15, feasible=False))
    means = {step: mean.drop() for step, mean in by_step([late, caught]).items()}
    assert means == {10: 20, 13: 15, 24: 30}


def test_better_trials_get_more_seeds_and_none_is_a_fresh_one(searched):
    _, board, _ = searched
    seeds = {kind: Counter() for kind in ("trial", "race", "confirmation", "front", "winner")}
    for result in board.results.values():
        seeds[result.job.kind][result.job.seed] += 1
    assert set(seeds["trial"].values()) == {2} and seeds["race"].keys() <= seeds["trial"].keys()
    assert seeds["front"].keys() == seeds["confirmation"].keys()
    assert not seeds["front"].keys() & seeds["trial"].keys()
    assert Counter(1 + len(jobs) for _, jobs in board.race) == {2: 8, 4: 4, 8: 4}


def test_best_yaml_has_a_seed_of_the_search_that_is_near_the_mean(searched):
    path, board, _ = searched
    seed = yaml.safe_load((path / "best.yaml").read_text()).get("seed", 0)
    assert curve(STEADY, search_seeds(board.config).index(seed))[2] == 51


def test_the_plot_shows_the_confirmed_front_and_no_front_of_lucky_probes(searched):
    _, board, summary = searched
    assert [(p.accuracy_before, p.mean_drop) for p in summary.front[:2]] == [(95, 15), (94, 35)]
    series = {own.label: own for own in pareto_chart(board, summary).series if own.x}
    assert max(series["feasible probe"].y) > 80 and "front of the probes" not in series
    assert series["confirmed front"].y == [15, 35] and all(series["confirmed front"].intervals)
    winner = series["confirmed winner"]
    assert winner.y == [summary.confirmation.mean_drop]
    assert winner.intervals == [summary.confirmation.ci95]


def test_a_folder_keeps_one_seed_but_no_other_number_of_them(tmp_path):
    _, before = swept(tmp_path, seeds=1, trials=4)
    board, _ = swept(tmp_path, trials=6)
    assert {result.job.seed for result in board.trials} == {0} and len(board.trials) == 6
    assert summarise(Folder(tmp_path).manifest(), board).best.seeds == before.best.seeds == 1
    with pytest.raises(accum.InputError, match=r"search\.seeds: was 1, now 3"):
        swept(tmp_path, seeds=3)


def test_a_drop_that_lasts_promises_more_than_a_higher_one_that_an_alarm_ends():
    brief = outcome(point(10, drop=90), point(15, feasible=False))
    lasting = outcome(point(10, drop=0), point(20, drop=40))
    assert [lasting_drop(run, 20, "drop") for run in (brief, lasting)] == [90 / 4, 40 * 3 / 4]


@pytest.mark.parametrize("slowness", [10, 40, 200])
def test_the_first_trials_find_the_rate_at_which_the_alignment_turns_half_way(slowness):
    config = load_config("search")
    dimensions = Dimensions(config, config.search.case(None))
    proposer, turns = Proposer(config, dimensions), []
    for number in range(12):
        job = dimensions.job(number, proposer.propose(number))
        rate = job.params["attack.lambda"] / (1 - job.params["attack.momentum"])
        turns.append(slowness / rate)
        alignment = [max(-1, -0.9 * step / turns[-1]) for step in range(150)]
        found = outcome(point(job.params["attack.steps"], drop=0), alignment=alignment)
        proposer.observe(Result(job=job, outcome=found, started=0, finished=0))
    assert all(45 <= turn <= 135 for turn in turns[7:])
