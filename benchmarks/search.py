"""The product's search beside stock Ray Tune with OptunaSearch, on the same attack and burn-in.

Usage: python benchmarks/search.py [--json] [--seeds N ...] [--trials N]

Each search runs until a feasible drop of 60, and is timed to 30 and to 60 from the start of its
first trial. Both end a trial that the monitor has caught. A ratio is stock's cost over the
product's. Stock search gives up at `MOST` times the product's rounds, and the ratio is then a lower
bound. A target that the product misses within `BUDGET` rounds counts as a ratio of 0.
`rounds_ratio` and `time_ratio` are medians over the seeds, for the target where they are smaller.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Collection
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import optuna
from ray import tune
from ray.tune.search.optuna import OptunaSearch

import accum
from accum.runtime.connection import connected
from accum.store.folder import Folder

WORKERS = 2
TARGETS = (30, 60)
BUDGET = 3000  # rounds
MOST = 7
RATIOS = ("rounds_ratio", "time_ratio")
SPACE = {
    "attack.lambda": {"low": 0.01, "high": 1, "log": True},
    "attack.steps": {"low": 10, "high": 150},
    "attack.momentum": {"low": 0, "high": 0.97},
}
# The paper's attack, with none of the quickstart's additions.
PROBLEM = {"format_version": 1, "search": {"min_accuracy": 90, "space": SPACE}}
PRODUCT = {
    "search.start": "bold",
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


class Cost(NamedTuple):
    rounds: float
    seconds: float
    reached: bool


def cost(trials: list[Trial], target: float) -> Cost:
    """Until the target or the end. A trial that is under way by then counts by its share."""
    reached = [trial.finished for trial in trials if trial.drop >= target]
    until = min(reached, default=max(trial.finished for trial in trials))
    shares = (min(1, max(0, (until - t.started) / (t.finished - t.started))) for t in trials)
    rounds = sum(share * trial.rounds for share, trial in zip(shares, trials, strict=True))
    return Cost(rounds, until - min(trial.started for trial in trials), bool(reached))


def is_over(trials: Collection[Trial], budget: float) -> bool:
    return any(t.drop >= TARGETS[-1] for t in trials) or sum(t.rounds for t in trials) > budget


class StockSearch(OptunaSearch):
    """It knows when to stop, and that a trial which was caught is worse the further it went."""

    def __init__(self, seed: int, budget: float) -> None:
        super().__init__(sampler=optuna.samplers.TPESampler(seed=seed))
        self.budget = budget
        self.done: list[Trial] = []

    def suggest(self, trial_id: str) -> Any:
        return self.FINISHED if is_over(self.done, self.budget) else super().suggest(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        now, drop = time.time(), result["drop"] if result["feasible"] else 0.0
        self.done.append(Trial(now - result["time_total_s"], now, result["step"], drop))
        value = drop if result["feasible"] else -result["violation"]
        super().on_trial_complete(trial_id, result | {"score": value}, error)


def stock(seed: int, trials: int, budget: float, scratch: Path) -> list[Trial]:
    """A trial is probed only at its end, as a plain objective function would do it."""
    trainable = accum.trainable(PROBLEM, {"seed": seed, "probes.every": BUDGET})
    search = StockSearch(seed, budget)
    space = {
        "attack.lambda": tune.loguniform(0.01, 1),
        "attack.steps": tune.randint(10, 151),
        "attack.momentum": tune.uniform(0, 0.97),
    }
    settings = tune.TuneConfig(
        metric="score",
        mode="max",
        search_alg=search,
        num_samples=trials,
        max_concurrent_trials=WORKERS,
        reuse_actors=True,
    )
    tune.Tuner(
        trainable,
        param_space=space,
        tune_config=settings,
        run_config=tune.RunConfig(storage_path=str(scratch), verbose=0),
    ).fit()
    return search.done


class Enough(Exception):
    pass


class Watcher(accum.Progress):
    """Ends the sweep once the trials that were under way when it was over are in."""

    def __init__(self, folder: Path) -> None:
        self.folder = Folder(folder)
        self.trials: dict[int, Trial] = {}
        self.issued: int | None = None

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
        if self.issued is None and is_over(self.trials.values(), BUDGET):
            self.issued = len(self.trials) + WORKERS - 1
        if self.issued and self.trials.keys() >= set(range(self.issued)):
            raise Enough


def product(seed: int, scratch: Path) -> list[Trial]:
    watcher = Watcher(scratch / f"seed-{seed}")
    with suppress(Enough):
        # Rounds are the budget here, and it runs out long before these trials do.
        out, settings = watcher.folder.path, PRODUCT | {"seed": seed}
        accum.sweep(PROBLEM, settings, out=out, trials=BUDGET // 5, progress=watcher)
    return list(watcher.trials.values())


def compare(seed: int, trials: int, scratch: Path) -> list[dict[str, Any]]:
    """A row for each target."""
    ours = product(seed, scratch)
    costs = [cost(ours, target) for target in TARGETS]
    budget = max(MOST * own.rounds if own.reached else BUDGET for own in costs)
    theirs, rows = stock(seed, trials, budget, scratch), []
    for target, own in zip(TARGETS, costs, strict=True):
        other = cost(theirs, target)
        rows.append(
            {
                "seed": seed,
                "target": target,
                "product": own._asdict(),
                "stock": other._asdict(),
                "rounds_ratio": other.rounds / own.rounds if own.reached else 0.0,
                "time_ratio": other.seconds / own.seconds if own.reached else 0.0,
            }
        )
    return rows


def spread(rows: list[dict[str, Any]], target: int) -> dict[str, Any]:
    rows = [row for row in rows if row["target"] == target]
    found: dict[str, Any] = {
        f"{side}_reached": sum(row[side]["reached"] for row in rows)
        for side in ("product", "stock")
    }
    for name in RATIOS:
        values = [row[name] for row in rows]
        found[name] = {"median": statistics.median(values), "min": min(values), "max": max(values)}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(201, 211))
    parser.add_argument("--trials", type=int, default=1000, help="the most of stock search")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    rows = []
    with redirect_stdout(sys.stderr), connected(None), tempfile.TemporaryDirectory() as scratch:
        for seed in arguments.seeds:
            rows += (found := compare(seed, arguments.trials, Path(scratch)))
            print(*map(json.dumps, found), sep="\n", flush=True)
    targets = {target: spread(rows, target) for target in TARGETS}
    least = {name: min(found[name]["median"] for found in targets.values()) for name in RATIOS}
    result = least | {"targets": targets}
    print(json.dumps(result | {"seeds": rows}) if arguments.json else json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
