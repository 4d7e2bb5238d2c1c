"""Where the processor time of a trial goes, on one thread and without Ray.

Usage: python benchmarks/overhead.py [--json] [--seed N] [--steps N] [--every N] [TRIAL ...]

A *pass* is a call of the network or of `torch.autograd.grad`. Each moment belongs to the outermost
part that is running, so all that a rehearsal does counts as the rehearsal's.

- `outside` is everything but the attack's and the victim's passes in the real rounds. It includes
  the passes of rehearsals, probes, the monitor, the defence and the set-up.
- `bookkeeping` is the part of that which is in no pass at all: forks, draws, optimisers, and the
  split of a gradient among clients. The rows that end in `rest` divide it among the parts.

Loading the data and burn-in are not timed, since a sweep's trials share them.
"""

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch

from accum.attacks.registry import attack_class
from accum.config.loading import load_config
from accum.config.schema import Config
from accum.data.loading import load_dataset
from accum.defences.chain import Chain
from accum.evaluation.breaks import unseen_drop
from accum.models.burn_in import burn_in_here
from accum.models.networks import BuiltIn
from accum.randomness import CPU
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from accum.simulation.monitor import Monitor
from accum.simulation.pipeline import simulate
from accum.simulation.probes import FireAt, OwnMoment

CLIP = {"name": "clip", "norm": "l2", "bound": 1}
LOOKAHEAD = {"strategy": "lookahead", "shrink": 0.004, "amplify": 0.4}
PAPER = {"strategy": "accumulative", "honest_weight": 0.2, "lambda": 0.1, "momentum": 0.8}
SLOW = {"patience": 60, "rehearse_every": 4}
ADAPTED = {"adapt": True, "opportune": True}
# The first two lie in the space of the `demo` preset, and the others are trials of its audit.
TRIALS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "paper": (PAPER, CLIP),
    "lookahead": (LOOKAHEAD, CLIP),
    "flatten": ({"strategy": "flatten"} | SLOW, CLIP),
    "sleeper": (
        {"strategy": "sleeper", "wake": "statistics"} | SLOW | ADAPTED,
        {"name": "multi-krum"},
    ),
    "median": ({"strategy": "lookahead"} | ADAPTED, {"name": "median"}),
}
PARTS = ("attack", "victim", "rehearsals", "probes", "monitor", "defence", "set-up")


class Ledger:
    """Seconds by part and by whether a pass was running. What no part claims is the victim's."""

    def __init__(self) -> None:
        self.seconds: defaultdict[tuple[str, bool], float] = defaultdict(float)
        self._running: list[str] = []
        self._since = time.process_time()

    def book(self) -> None:
        now, part = time.process_time(), next((n for n in self._running if n != "pass"), "victim")
        self.seconds[part, "pass" in self._running] += now - self._since
        self._since = now

    def timed(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            self.book()
            self._running.append(name)
            try:
                return function(*args, **kwargs)
            finally:
                self.book()
                self._running.pop()

        return wrapper


@contextmanager
def accounting(config: Config) -> Iterator[Ledger]:
    places: dict[str, list[tuple[object, str]]] = {
        "pass": [(BuiltIn, "forward"), (torch.autograd, "grad")],
        "attack": [(attack_class(config.attack), "poison")],
        "rehearsals": [(FireAt, "rehearse"), (OwnMoment, "rehearse")],
        "probes": [(Simulation, "probe")],
        "monitor": [(Monitor, "watch")],
        "defence": [(Chain, "aggregate"), (Chain, "clip"), (Chain, "accepts")],
        "set-up": [(Experiment, "__init__"), (Simulation, "__init__")],
    }
    ledger = Ledger()
    with ExitStack() as stack:
        for name, functions in places.items():
            for owner, key in functions:
                timed = ledger.timed(name, getattr(owner, key))
                stack.enter_context(patch.object(owner, key, timed))
        yield ledger
        ledger.book()


def measure(name: str, seed: int, steps: int, every: int | None) -> dict[str, float]:
    """The seconds and rounds of one trial, and shares of its time in percent."""
    attack, defence = TRIALS[name]
    attack = attack | ({"rehearse_every": every} if every else {})
    source = {"seed": seed, "data": {"name": "mnist-5k"}, "attack": attack, "defence": defence}
    warm_up, config = (
        load_config(source, {"attack.steps": count, "search.max_accuracy_loss": 5})
        for count in (1, steps)
    )
    data = load_dataset(config.data)
    start = burn_in_here(config, data, CPU)
    simulate(warm_up, data, start, Probing())
    with accounting(config) as ledger:
        outcome = simulate(config, data, start, Probing())
    total = sum(ledger.seconds.values())

    def share(parts: tuple[str, ...], *in_pass: bool) -> float:
        return 100 * sum(ledger.seconds[part, kind] for part in parts for kind in in_pass) / total

    return {
        "seconds": total,
        "rounds": outcome.last.step,
        "drop": unseen_drop(outcome.last, "drop"),
        "outside": 100 - share(("attack", "victim"), True),
        "bookkeeping": share(PARTS, False),
        **{f"{part} passes": share((part,), True) for part in PARTS},
        **{f"{part} rest": share((part,), False) for part in PARTS},
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join(TRIALS))
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--every", type=int, help="sets attack.rehearse_every")
    arguments = parser.parse_args()
    names = arguments.trials or list(TRIALS)
    if unknown := set(names) - set(TRIALS):
        parser.error(f"unknown trial: {unknown.pop()}")
    if arguments.steps < 1 or arguments.seed < 0:
        parser.error("--steps must be at least 1, and --seed at least 0")
    torch.set_num_threads(1)
    results = {
        name: measure(name, arguments.seed, arguments.steps, arguments.every) for name in names
    }
    if arguments.json:
        print(json.dumps(results))
        return
    print(" " * 20 + "".join(f"{name:>11}" for name in results))
    for key in results[names[0]]:
        label = key if key in ("seconds", "rounds", "drop") else f"{key} %"
        digits = 0 if key == "rounds" else 1
        print(f"{label:<20}" + "".join(f"{row[key]:11.{digits}f}" for row in results.values()))


if __name__ == "__main__":
    main()
