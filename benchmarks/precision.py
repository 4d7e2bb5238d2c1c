"""What `resources.precision: bfloat16` gains in time, and whether attacks keep their drops.

Usage: python -m benchmarks.precision speed|drops [ATTACK ...]

`speed` takes turns between the precisions on the paper's ResNet-18, in CPU time on one thread.
`drops` runs attacks on the small CNN behind `clip`, with bfloat16 forced on for each of them.
"""

import argparse
import time
from collections.abc import Callable
from statistics import fmean, median
from unittest.mock import patch

import torch
from torch import nn

from accum.attacks.crafting.alignment import BatchGradient, alignment_gradient
from accum.config.loading import load_config
from accum.data.dataset import Batch
from accum.data.loading import load_dataset
from accum.evaluation.breaks import unseen_drop
from accum.models import networks, precision
from accum.models.allocator import keep_freed_memory
from accum.models.burn_in import burn_in_here
from accum.models.gradients.basic import flat, gradient
from accum.models.learner import Learner
from accum.randomness import CPU
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate

SEEDS = range(201, 211)
ATTACKS: dict[str, tuple[str, dict[str, object]]] = {
    "accumulative": ("quickstart", {}),
    "lookahead": ("demo", {"attack.steps": 100, "attack.rehearse_every": 4}),
    "flatten": ("demo", {"attack.strategy": "flatten", "attack.rehearse_every": 4}),
}


def speed() -> None:
    keep_freed_memory()
    model = networks.resnet18((3, 32, 32), 10, nn.BatchNorm2d, 64, None)
    learner = Learner(model.to(memory_format=torch.channels_last), 1e-3, 0.9)
    small, large = (Batch(torch.rand(n, 3, 32, 32), torch.arange(n) % 10) for n in (100, 500))

    def burn_in() -> None:
        learner.step(flat(gradient(model, small)))

    def papers_round() -> None:
        gradients = BatchGradient(model, small), BatchGradient(model, large)
        learner.step(flat(alignment_gradient(*gradients, "cosine")[0]))

    def seconds(work: Callable[[], None], reduced: bool) -> float:
        model.in_bfloat16, started = reduced, time.process_time()
        work()
        return time.process_time() - started

    print("| Work | float32 | bfloat16 | Faster by |\n|---|---|---|---|")
    for name, work, turns in (
        ("Burn-in's step", burn_in, 5),
        ("The paper's round", papers_round, 3),
    ):
        pairs = [(seconds(work, False), seconds(work, True)) for _ in range(turns)]
        slow, fast = map(median, zip(*pairs, strict=True))
        print(f"| {name} | {slow:.2f} s | {fast:.2f} s | {slow / fast:.2f}× |", flush=True)


def drops(names: list[str]) -> None:
    print("| Attack | Precision | Mean drop | Each seed's |\n|---|---|---|---|")
    data = load_dataset(load_config("demo").data)
    for name in names or ATTACKS:
        preset, settings = ATTACKS[name]
        for chosen in ("float32", "bfloat16"):
            found = []
            for seed in SEEDS:
                config = load_config(preset, settings | {"seed": seed})
                start = burn_in_here(config, data, CPU)
                config = config.updated({"resources.precision": chosen})
                with patch.object(precision, "UNHARMED", (name,)):
                    outcome = simulate(config, data, start, Probing((), held_out=True))
                found.append(unseen_drop(outcome.last, "drop"))
            each = ", ".join(f"{drop:z.0f}" for drop in found)
            print(f"| `{name}` | {chosen} | {fmean(found):.1f} | {each} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["speed", "drops"])
    parser.add_argument("attacks", nargs="*", help=", ".join(ATTACKS))
    arguments = parser.parse_args()
    if unknown := set(arguments.attacks) - set(ATTACKS):
        parser.error(f"unknown attack: {unknown.pop()}")
    torch.set_num_threads(1)
    speed() if arguments.table == "speed" else drops(arguments.attacks)


if __name__ == "__main__":
    main()
