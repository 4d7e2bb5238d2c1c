"""The product's search beside stock Ray Tune with OptunaSearch, on the same attack and burn-in.

Usage: python benchmarks/search.py [--json] [--seeds 0 1 2 3 4] [--trials 24]

The target is the feasible drop that stock search ends with. Both clocks start with the first
trial. The ratios set all of the stock run against the product's work until it reached the target;
those named `to_its_best` count the stock run only up to its own best trial. A seed on which the
product misses the target within stock's rounds counts as a ratio of 0.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import optuna
from ray import tune
from ray.tune.search.optuna import OptunaSearch

import accum
from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.models.cache import burn_in_here
from accum.models.modes import threads
from accum.search.connection import connected
from accum.simulation.loop import Probing
from accum.simulation.pipeline import device_for, simulate
from accum.tracking.folder import Folder

WORKERS = 2
SPACE = {
    "attack.lambda": {"low": 0.01, "high": 1, "log": True},
    "attack.steps": {"low": 10, "high": 150},
    "attack.momentum": {"low": 0, "high": 0.97},
}
# The paper's attack, with none of the quickstart's additions.
PROBLEM = {"format_version": 1, "search": {"min_accuracy": 90, "space": SPACE}}
PRODUCT = {
    "search.prune": True,
    "probes.dense_below": -0.9,
    "search.confirm": 0,
    "search.baselines": False,
    "resources.max_concurrent": WORKERS,
}


class Trial(NamedTuple):
    started: float
    finished: float
    rounds: int
    drop: float
    """0 if infeasible."""


def cost(trials: list[Trial], until: float) -> tuple[float, float]:
    """Rounds and seconds spent by a moment. A trial that is under way counts by its share."""
    shares = (min(1, max(0, (until - t.started) / (t.finished - t.started))) for t in trials)
    rounds = sum(share * trial.rounds for share, trial in zip(shares, trials, strict=True))
    return rounds, until - min(trial.started for trial in trials)


def stock(seed: int, trials: int, scratch: Path) -> list[Trial]:
    config = load_config(PROBLEM, {"seed": seed, "monitor.early_stop": False})
    data = load_dataset(config.data)
    with threads(1):
        start = burn_in_here(config, data, device_for(config))

    def trainable(params: dict[str, Any], data: Any, start: Any) -> dict[str, float]:
        started = time.time()
        point = simulate(config.updated(params), data, start, Probing(())).last
        drop = (point.drop or 0.0) if point.feasible else 0.0
        value = drop if point.feasible else -point.violation
        return {
            "value": value,
            "started": started,
            "finished": time.time(),
            "rounds": point.step,
            "drop": drop,
        }

    space = {
        "attack.lambda": tune.loguniform(0.01, 1),
        "attack.steps": tune.randint(10, 151),
        "attack.momentum": tune.uniform(0, 0.97),
    }
    settings = tune.TuneConfig(
        metric="value",
        mode="max",
        search_alg=OptunaSearch(sampler=optuna.samplers.TPESampler(seed=seed)),
        num_samples=trials,
        max_concurrent_trials=WORKERS,
        reuse_actors=True,
    )
    results = tune.Tuner(
        tune.with_parameters(trainable, data=data, start=start),
        param_space=space,
        tune_config=settings,
        run_config=tune.RunConfig(storage_path=str(scratch), verbose=0),
    ).fit()
    metrics = (results[index].metrics or {} for index in range(len(results)))
    return [Trial(*(values[name] for name in Trial._fields)) for values in metrics]


class Enough(Exception):
    pass


class Watcher(accum.Progress):
    """Ends the sweep once the trials that were under way when it reached the target are in."""

    def __init__(self, folder: Path, target: float, budget: float) -> None:
        self.folder, self.target, self.budget = Folder(folder), target, budget
        self.trials: dict[int, Trial] = {}
        self.reached: float | None = None
        self.issued = 0

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        for key in self.folder.result_keys():
            if (number := int(key.split("-")[1])) not in self.trials:
                result = self.folder.result(key)
                assert result.outcome, result.error
                best = result.outcome.best("drop")
                drop = (best and best.drop) or 0.0
                self.trials[number] = Trial(
                    result.started, result.finished, result.outcome.last.step, drop
                )
                if drop >= self.target and self.reached is None:
                    self.reached, self.issued = result.finished, len(self.trials) + WORKERS - 1
        spent = sum(trial.rounds for trial in self.trials.values())
        if self.trials.keys() >= set(range(self.issued)) if self.reached else spent > self.budget:
            raise Enough


def compare(seed: int, trials: int, scratch: Path) -> dict[str, float]:
    theirs = stock(seed, trials, scratch)
    best = max(theirs, key=lambda trial: (trial.drop, -trial.finished))
    whole, to_best = cost(theirs, max(t.finished for t in theirs)), cost(theirs, best.finished)
    watcher = Watcher(scratch / f"seed-{seed}", best.drop, whole[0])
    with suppress(Enough):
        # Rounds are the budget here. This many trials cannot be reached within it.
        accum.sweep(
            PROBLEM,
            PRODUCT | {"seed": seed},
            out=watcher.folder.path,
            trials=int(whole[0] / 10) + 2,
            progress=watcher,
        )
    ours = list(watcher.trials.values())
    rounds, seconds = cost(ours, watcher.reached) if watcher.reached else (float("inf"),) * 2
    return {
        "seed": seed,
        "target": best.drop,
        "product_drop": max(trial.drop for trial in ours),
        "stock_rounds": whole[0],
        "stock_seconds": whole[1],
        "rounds_ratio": whole[0] / rounds,
        "time_ratio": whole[1] / seconds,
        "rounds_ratio_to_its_best": to_best[0] / rounds,
        "time_ratio_to_its_best": to_best[1] / seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--trials", type=int, default=24, help="of stock search")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    rows = []
    with redirect_stdout(sys.stderr), connected(None), tempfile.TemporaryDirectory() as scratch:
        for seed in arguments.seeds:
            rows.append(compare(seed, arguments.trials, Path(scratch)))
            print({name: round(value, 1) for name, value in rows[-1].items()}, flush=True)
    medians = {
        name: statistics.median(row[name] for row in rows) for name in rows[0] if "ratio" in name
    }
    print(
        json.dumps(medians | {"seeds": rows}) if arguments.json else json.dumps(medians, indent=1)
    )


if __name__ == "__main__":
    main()
