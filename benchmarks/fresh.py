"""Fixed attack settings on fresh seeds, scored as a sweep's confirmation is."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from accum.config.schema import Config
from accum.data.loading import load_dataset
from accum.evaluation.breaks import fresh_seeds, unseen_drop
from accum.evaluation.stats import interval, mean
from accum.models.burn_in import burn_in_here
from accum.models.modes import threads
from accum.outcome import Outcome
from accum.simulation.loop import Probing
from accum.simulation.pipeline import device_for, simulate


def pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def held_out(config: Config, baselines: bool = False) -> Outcome:
    data = load_dataset(config.data)
    with threads(config.resources.cpus):
        start = burn_in_here(config, data, device_for(config))
    return simulate(config, data, start, Probing((), held_out=True, baselines=baselines))


def confirm(config: Config, workers: ProcessPoolExecutor) -> dict[str, object]:
    seeds = fresh_seeds(config, "confirmation")
    outcomes = workers.map(held_out, [config.updated({"seed": seed}) for seed in seeds])
    points = [outcome.last for outcome in outcomes]
    drops = [unseen_drop(point, "drop") for point in points]
    return {
        "mean_drop": mean(drops),
        "ci95": interval(drops),
        "mean_net_drop": mean(unseen_drop(point, "net_drop") for point in points),
        "feasible": sum(point.feasible for point in points),
    }


def drop_cells(confirmation: dict) -> list[str]:
    """The drop with its interval, the net drop and the feasible seeds, for a Markdown table."""
    drop = "{:z.1f} ({:z.1f} to {:z.1f})".format(confirmation["mean_drop"], *confirmation["ci95"])
    return [drop, f"{confirmation['mean_net_drop']:z.1f}", str(confirmation["feasible"])]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
