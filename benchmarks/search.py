"""accum's search beside stock Ray Tune with OptunaSearch and ASHA, at the same number of rounds.

Usage: python -m benchmarks.search OUT [--seeds N ...]

Both search the preset `search`, and both winners are confirmed on the same ten fresh seeds. Stock
search runs on the sweep's seed, and starts no trial once it has had as many rounds as accum's
trials and race took. accum's sweeps are kept under OUT, so the same command reuses them.
"""

import argparse
import statistics
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import optuna
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

import accum
from accum.runtime.connection import connected
from accum.store.folder import Folder

STEPS = 150
SPACE = {
    "attack.lambda": tune.loguniform(0.01, 3),
    "attack.momentum": tune.uniform(0, 0.97),
    "attack.steps": STEPS,  # every tenth step is probed on the way
}
CONFIRM_ONLY = {
    "search.space": {}, "search.trials": 1, "search.race": 0, "search.seeds": 1,
    "search.baselines": False,
}  # fmt: skip


class Budgeted(OptunaSearch):
    def __init__(self, seed: int, rounds: int) -> None:
        super().__init__(sampler=optuna.samplers.TPESampler(seed=seed))
        self.left = rounds

    def suggest(self, trial_id: str) -> Any:
        return super().suggest(trial_id) if self.left > 0 else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        self.left -= result["step"]
        super().on_trial_complete(trial_id, result, error)


def stock(seed: int, rounds: int, scratch: str) -> dict[str, Any]:
    """The summary of its best feasible probe, on the fresh seeds."""
    how = tune.TuneConfig(
        metric="score",
        mode="max",
        search_alg=Budgeted(seed, rounds),
        scheduler=ASHAScheduler(time_attr="step", grace_period=STEPS // 3, max_t=STEPS),
        num_samples=rounds,
        max_concurrent_trials=2,
        reuse_actors=True,
    )
    where = tune.RunConfig(storage_path=scratch, verbose=0)
    trainable = accum.trainable("search", {"seed": seed})
    tuner = tune.Tuner(trainable, param_space=SPACE, tune_config=how, run_config=where)
    best = tuner.fit().get_best_result()
    probes: Any = best.metrics_dataframe
    found = dict(best.config or {}) | {"attack.steps": int(probes.step[probes.score.idxmax()])}
    # Probes before that step would let the sweep choose again.
    settings = found | CONFIRM_ONLY | {"seed": seed, "probes.every": STEPS}
    return accum.sweep("search", settings, out=Path(scratch, "confirmed"))


def compared(seed: int, out: Path) -> list[float]:
    ours = accum.sweep("search", {"seed": seed}, out=out)
    searched = (
        r.outcome for r in Folder(out).results().values() if r.job.kind in ("trial", "race")
    )
    rounds = sum(outcome.last.step for outcome in searched if outcome)
    with connected(None), tempfile.TemporaryDirectory() as scratch:
        theirs = stock(seed, rounds, scratch)
    pairs = ((each["best"]["drop"], each["confirmation"]["mean_drop"]) for each in (ours, theirs))
    return [rounds, *(figure for pair in pairs for figure in pair)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(201, 211))
    asked, rows = parser.parse_args(), []
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print("| Seed | Rounds | accum found | Confirmed | Stock search found | Confirmed |")
    for seed in asked.seeds:
        with redirect_stdout(sys.stderr):
            rows.append(compared(seed, asked.out / str(seed)))
        print("|", seed, *(f"| {figure:.1f}" for figure in rows[-1]), "|", flush=True)
    medians = map(statistics.median, zip(*rows, strict=True))
    print("| Median", *(f"| {figure:.1f}" for figure in medians), "|")


if __name__ == "__main__":
    main()
