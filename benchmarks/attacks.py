"""The table of docs/attacks.md: each attack at its default settings, on seeds that tuned nothing.

Usage: python -m benchmarks.attacks [--mnist PATH] [--cifar PATH] [--first-seed N] [WORD ...]

Only the rows whose name holds one of the WORDs are run. Without a path, the data is downloaded.
"""

import argparse
from typing import Any

from accum.config.loading import load_config
from accum.evaluation.breaks import unseen_drop
from accum.evaluation.stats import mean
from accum.outcome import Outcome
from benchmarks.fresh import held_out, pool, print_row

Changes = dict[str, Any]
LOOK: Changes = {"attack.strategy": "lookahead", "attack.steps": 150}
FLAT: Changes = {"attack.strategy": "flatten", "attack.steps": 1500}
ONLINE = LOOK | {"attack.setting": "online", "attack.steps": 40}
MNIST: Changes = {"data.name": "mnist"}
CIFAR: Changes = {"data.name": "cifar10", "data.augment": True, "search.max_accuracy_loss": 3}
SMALL = CIFAR | {"model.width": 16}
# Each row's seeds, and its settings.
ROWS: dict[str, tuple[int, Changes]] = {
    "mnist-5k, `lookahead`": (10, LOOK),
    "mnist-5k, online, ε 0.3": (10, ONLINE | {"attack.epsilon": 0.3}),
    "mnist-5k, `flatten`, a victim with Adam": (5, FLAT | {"victim.optimiser": "adam"}),
    "MNIST, `flatten`, `clip` at 0.1": (
        5,
        MNIST | FLAT | {"defence.name": "clip", "defence.bound": 0.1},
    ),
    "MNIST, `flatten`, `validate`": (5, MNIST | FLAT | {"defence.name": "validate"}),
    "CIFAR-10, `lookahead`": (5, SMALL | LOOK),
    "CIFAR-10, online, ε 16/255": (5, SMALL | ONLINE),
}


def cells(outcomes: list[Outcome]) -> list[str]:
    """An infeasible seed counts as a drop of 0."""
    runs = [outcome.figures(outcome.last) for outcome in outcomes]
    drops = [unseen_drop(outcome.last, "drop") for outcome in outcomes]
    means = [
        mean(run["accuracy_clean"] for run in runs),
        mean(run["accuracy_before"] for run in runs),
        mean(drops),
        mean(unseen_drop(outcome.last, "net_drop") for outcome in outcomes),
        mean(run["drop_recalibrated"] if run["feasible"] else 0.0 for run in runs),
        mean(run["drop_direct"] for run in runs),
    ]
    each = (
        f"{d:z.0f}" if run["feasible"] else "caught" for d, run in zip(drops, runs, strict=True)
    )
    steps = [run["step"] for run in runs]
    figures = ["–" if value is None else f"{value:z.1f}" for value in means]
    return [*figures, f"{min(steps)}–{max(steps)}", ", ".join(each)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--mnist", metavar="PATH")
    parser.add_argument("--cifar", metavar="PATH")
    parser.add_argument("--first-seed", type=int, default=201)
    arguments = parser.parse_args()
    paths = {"mnist": arguments.mnist, "cifar10": arguments.cifar}
    with pool() as workers:
        started = {}
        for name, (count, changes) in ROWS.items():
            if arguments.words and not any(word in name for word in arguments.words):
                continue
            if path := paths.get(changes.get("data.name", "")):
                changes = changes | {"data.name": None, "data.path": path}
            seeds = range(arguments.first_seed, arguments.first_seed + count)
            configs = [load_config({"seed": seed}, changes) for seed in seeds]
            started[name] = workers.map(held_out, configs, [True] * count)
        for name, outcomes in started.items():
            print_row(name, *cells(list(outcomes)))


if __name__ == "__main__":
    main()
