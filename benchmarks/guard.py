"""The guard on clean streams, and the examples that it needs. It prints docs/guard.md's tables.

python -m benchmarks.guard needed
python -m benchmarks.guard clean [KEY=VALUE ...] [--seeds 10] [--one-burn-in]
"""

import argparse
from statistics import fmean

from torch import nn

from accum.config.loading import load_config, parse_overrides
from accum.config.schema import Config
from accum.data.dataset import Dataset
from accum.data.loading import load_dataset
from accum.defences.guard.bounds import PLANNED_CHECKS, examples_needed, examples_wanted
from accum.evaluation.breaks import fresh_seeds
from accum.models.burn_in import BurnIn, burn_in_here
from accum.models.modes import threads
from accum.randomness import CPU
from accum.simulation.experiment import Experiment
from accum.simulation.round import play
from accum.simulation.settings.base import Setting
from accum.simulation.victim import Victim

RISK = 0.05
ROUNDS = 1000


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


def trained(setting: Setting, victim: Victim, rounds: int) -> nn.Module:
    for step in range(rounds):
        play(setting, victim, setting.round(step))
    return victim.served


def one_seed(config: Config, data: Dataset, start: BurnIn, rounds: int) -> dict[str, float]:
    """The unguarded victim has the whole stream, the guard's examples included."""
    held_out = data.held_out.batch(slice(None), CPU)
    experiment, momentum = Experiment(config, data, start, CPU), config.burn_in.momentum
    served = trained(experiment.setting, victim := experiment.victim(momentum), rounds)
    plain = trained(experiment.undefended_setting(), Victim(experiment.learner(momentum)), rounds)
    alike = trained(experiment.setting, Victim(experiment.learner(momentum)), rounds)
    models = served, plain, alike
    guarded, unguarded, on_the_rest = (experiment.score(m, held_out).accuracy for m in models)
    assert victim.guard
    ledger = victim.guard.gate.ledger
    return {
        "examples": ledger.examples,
        "exhausted": victim.guard.exhausted_at is not None,
        "refusals": ledger.refusals,
        "served": guarded,
        "unguarded": unguarded,
        "unguarded, without the guard's examples": on_the_rest,
        "lost": unguarded - guarded,
        "floor": ledger.floor,
        "lowest floor of a slice": min(ledger.floors.values()),
    }


def clean(given: argparse.Namespace) -> None:
    guarded = {"defence": {"name": "guard"}, "search": {"confirm": given.seeds}}
    config = load_config(guarded, parse_overrides(given.overrides))
    data, runs = load_dataset(config.data), []
    for seed in fresh_seeds(config, "confirmation"):
        seeded = config.updated({"seed": seed})
        start = burn_in_here(config if given.one_burn_in else seeded, data, CPU)
        runs.append(run := one_seed(seeded, data, start, given.rounds))
        if len(runs) == 1:
            print_row("seed", *run)
        print_row(seed, *(f"{value:z.4g}" for value in run.values()))
    print_row("mean", *(f"{fmean(run[name] for run in runs):z.4g}" for name in runs[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["needed", "clean"])
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--one-burn-in", action="store_true", help="seed only the stream")
    given = parser.parse_intermixed_args()
    with threads(1):
        needed() if given.table == "needed" else clean(given)


if __name__ == "__main__":
    main()
