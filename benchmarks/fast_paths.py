"""What each hand-written shortcut saves, in a short trial of the kind that uses it most.

Usage: python benchmarks/fast_paths.py [--json] [--repeats N]

Each trial runs with and without the shortcut in turn, and the least processor time of each counts.
`rounds.py` has the closed forms on ResNet-18, for which they are made.
"""

import argparse
import json
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from overhead import TRIALS
from torch import nn

from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.defences import sorting
from accum.models import networks
from accum.models.burn_in import burn_in_here
from accum.models.gradients import client_updates, second_order
from accum.models.modes import CPU
from accum.models.networks import BuiltIn
from accum.simulation.loop import Probing
from accum.simulation.pipeline import simulate

Switch = Callable[[], AbstractContextManager[Any]]
ROUNDS = 20


def off(owner: object, **plain: Any) -> Switch:
    return lambda: patch.multiple(owner, **plain)


SHORTCUTS: dict[str, tuple[str, Switch]] = {
    "forks": ("flatten", off(BuiltIn, __deepcopy__=None, train=nn.Module.train)),
    "by layer": ("sleeper", off(client_updates, allows=lambda *_: False)),
    "folding": ("flatten", off(BuiltIn, forward=nn.Sequential.forward)),
    "layout": ("lookahead", off(networks, NARROW_VECTORS=False)),
    "sorting": ("median", off(sorting, MOST_ROWS=0)),
    "closed forms": ("paper", off(second_order, allows=lambda *_: False)),
}


def measure(trial: str, switch: Switch, repeats: int) -> dict[str, float]:
    attack, defence = TRIALS[trial]
    config = load_config({"attack": attack | {"steps": ROUNDS}, "defence": defence})
    data = load_dataset(config.data)
    start = burn_in_here(config, data, CPU)

    def seconds(context: Switch) -> float:
        with context():
            started = time.process_time()
            outcome = simulate(config, data, start, Probing())
            return (time.process_time() - started) / outcome.last.step

    turns = [(seconds(nullcontext), seconds(switch)) for _ in range(repeats)]
    fast, plain = map(min, zip(*turns, strict=True))
    return {"with_ms": 1000 * fast, "without_ms": 1000 * plain, "saved": 1 - fast / plain}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    found = {name: measure(*how, arguments.repeats) for name, how in SHORTCUTS.items()}
    print(json.dumps(found, indent=None if arguments.json else 1))


if __name__ == "__main__":
    main()
