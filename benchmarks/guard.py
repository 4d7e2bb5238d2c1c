"""The guard on clean streams, and the examples that it needs. It prints docs/guard.md's tables.

python -m benchmarks.guard needed
python -m benchmarks.guard clean [KEY=VALUE ...] [--seeds 10] [--one-burn-in] [--whole]
"""

import argparse
from statistics import fmean

from accum.config.loading import load_config, parse_overrides
from accum.config.schema import Config
from accum.data.dataset import Batch, Dataset
from accum.data.loading import load_dataset
from accum.defences.guard.bounds import PLANNED_CHECKS, examples_needed, examples_wanted
from accum.evaluation.breaks import fresh_seeds
from accum.models.burn_in import BurnIn, burn_in_here
from accum.models.modes import threads
from accum.randomness import CPU
from accum.simulation.experiment import Experiment
from accum.simulation.guarantee import guard_of
from accum.simulation.round import play
from accum.simulation.victim import Victim

RISK = 0.05
READINGS = 5


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def needed() -> None:
    print_row("Allowance", "Accuracy", "To start", "No refusal", "10 refusals", "Half left")
    print_row(*["---"] * 6)
    for allowance in (10, 5, 2):
        for accuracy in (60, 90, 98):
            moments = ((2, 0), (PLANNED_CHECKS, 0), (PLANNED_CHECKS, 10))
            counts = [examples_needed(allowance, RISK, *at, accuracy) for at in moments]
            counts.append(examples_wanted(allowance, RISK, accuracy))
            print_row(allowance, f"{accuracy}%", *(f"{count:,}" for count in counts))


def trained(experiment: Experiment, victim: Victim, rounds: int, held_out: Batch) -> list[float]:
    """The accuracy at even distances, the last round among them."""
    readings, guard = [], guard_of(victim)
    for step in range(rounds):
        if not (guard and guard.ledger.exhausted):  # or the round would change nothing
            play(experiment.setting, victim, experiment.setting.round(step))
        if (rounds - 1 - step) % max(1, rounds // READINGS) == 0:
            readings.append(experiment.score(victim.learner.model, held_out).accuracy)
    return readings


def one_seed(
    config: Config, data: Dataset, start: BurnIn, rounds: int, whole: bool
) -> dict[str, float]:
    held_out = data.held_out.batch(slice(None), CPU)
    guarded, momentum = Experiment(config, data, start, CPU), config.burn_in.momentum
    readings = same = trained(guarded, victim := guarded.victim(momentum), rounds, held_out)
    if victim.steps < rounds:  # or an undefended victim takes the very same steps
        same = trained(guarded, Victim(guarded.learner(momentum)), rounds, held_out)
    guard = guard_of(victim)
    assert guard
    figures = {
        "examples": guard.ledger.size,
        "exhausted": guard.ledger.exhausted,
        "exhausted at": guard.exhausted_at or 0,
        "refusals": guard.ledger.refusals,
        "accuracy": readings[-1],
        "floor": guard.ledger.floor,
        "lost": fmean(same) - fmean(readings),
        "rounds to exhaust": guard.first.checks_left() or float("inf"),
    }
    if whole:
        plain = Experiment(config.updated({"defence.name": "none"}), data, start, CPU)
        unspared = trained(plain, plain.victim(momentum), rounds, held_out)
        figures["lost to the whole stream"] = fmean(unspared) - fmean(readings)
    return figures


def clean(given: argparse.Namespace) -> None:
    guarded = {"defence": {"name": "guard"}, "search": {"confirm": given.seeds}}
    config = load_config(guarded, parse_overrides(given.overrides))
    data, runs = load_dataset(config.data), []
    for seed in fresh_seeds(config, "confirmation"):
        seeded = config.updated({"seed": seed})
        start = burn_in_here(config if given.one_burn_in else seeded, data, CPU)
        runs.append(run := one_seed(seeded, data, start, given.rounds, given.whole))
        if len(runs) == 1:
            print_row("seed", *run)
        print_row(seed, *(f"{value:z.4g}" for value in run.values()))
    print_row("mean", *(f"{fmean(run[name] for run in runs):z.4g}" for name in runs[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["needed", "clean"])
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rounds", type=int, default=PLANNED_CHECKS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--one-burn-in", action="store_true", help="seed only the stream")
    parser.add_argument(
        "--whole", action="store_true", help="also train on a stream with the guard's examples"
    )
    given = parser.parse_intermixed_args()
    with threads(1):
        needed() if given.table == "needed" else clean(given)


if __name__ == "__main__":
    main()
