"""What each fast path saves in a short trial on mnist-5k, of the kind that uses it most.

Usage: python benchmarks/fast_paths.py [--json] [--repeats N] [PATH ...]

Each trial runs with and without the path in turn, and the least CPU time of each counts. Every run
has a process of its own, since the allocator's setting and the peak of memory last. This needs
Linux. `rounds.py` times the closed forms on ResNet-18, and `frozen.py` times the frozen start.
"""

import argparse
import json
import multiprocessing
import resource
import time
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from overhead import ADAPTED, CLIP, SLOW, TRIALS

from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.models import scoring
from accum.models.burn_in import burn_in_here
from accum.models.gradients import second_order
from accum.models.gradients.latest import Latest
from accum.models.networks import BuiltIn
from accum.randomness import CPU
from accum.simulation import pipeline
from accum.simulation.loop import Probing
from accum.simulation.settings import federated


class Case(NamedTuple):
    model: str
    trial: tuple[dict[str, Any], dict[str, Any]]
    rounds: int
    owner: object
    plain: dict[str, Any]
    """The attributes of ``owner`` that turn the path off."""


NEVER = {"allows": lambda *_: False}
AFRESH = {"__call__": lambda self, model, batch: self._work(model, batch)}
UNTUNED = {"keep_freed_memory": lambda: None}
BRITTLE = {"strategy": "brittle"} | ADAPTED, {"name": "trimmed-mean"}
VALIDATE = {"strategy": "flatten"} | SLOW, {"name": "validate"}
CASES = {
    "closed-forms": Case("narrow-resnet", TRIALS["paper"], 3, second_order, NEVER),
    "by-layer": Case("small-cnn", TRIALS["sleeper"], 30, federated, NEVER),
    "latest": Case("small-cnn", BRITTLE, 15, Latest, AFRESH),
    "copies": Case("mlp", VALIDATE, 40, BuiltIn, {"__deepcopy__": None}),
    "allocator": Case("narrow-resnet", TRIALS["flatten"], 4, pipeline, UNTUNED),
    "chunks": Case("resnet18", ({"strategy": "none"}, CLIP), 0, scoring, NEVER),
}


def run(name: str, fast: bool) -> tuple[float, float]:
    """CPU-seconds, and the peak of memory in GB. A ResNet gets no burn-in, which is slow."""
    case = CASES[name]
    attack, defence = case.trial
    settings = {"model.name": case.model, "attack.steps": case.rounds, "search.min_accuracy": 0}
    settings |= {"burn_in.epochs": 0} if "resnet" in case.model else {}
    config = load_config({"attack": attack, "defence": defence}, settings)
    data = load_dataset(config.data)
    start = burn_in_here(config, data, CPU)
    if not fast:
        patch.multiple(case.owner, **case.plain).start()
    started = time.process_time()
    pipeline.simulate(config, data, start, Probing(()))
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(name: str, repeats: int) -> dict[str, float]:
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        runs = [pool.apply(run, (name, fast)) for fast in (True, False) * repeats]
    (fast, fast_gb), (plain, plain_gb) = min(runs[::2]), min(runs[1::2])
    return {
        "with_s": fast,
        "without_s": plain,
        "saved": 1 - fast / plain,
        "with_gb": fast_gb,
        "without_gb": plain_gb,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", metavar="PATH", help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.paths) - set(CASES):
        parser.error(f"unknown path: {unknown.pop()}")
    torch.set_num_threads(1)
    found = {name: measure(name, arguments.repeats) for name in arguments.paths or CASES}
    print(json.dumps(found, indent=None if arguments.json else 1))


if __name__ == "__main__":
    main()
