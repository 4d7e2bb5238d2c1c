"""Times a round of the product beside the plain baseline, interleaved, on ResNet-18.

Usage: python benchmarks/rounds.py [--json] [--repeats N] [WORK ...]
"""

import argparse
import copy
import json
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import plain
import torch
from torch import Tensor, nn

from accum import Batch
from accum.attacks.federated import FederatedAttacker
from accum.attacks.online import OnlineAttacker
from accum.config.loading import load_config
from accum.data.images import Dataset, Images
from accum.defences.base import Defence
from accum.models.building import build_model
from accum.models.gradients import flat, weights
from accum.models.learner import Learner
from accum.models.scoring import logits, score
from accum.simulation.victim import Round, Victim

WORKS = ("online", "federated", "scoring")
TOLERANCE = 1e-8


class Work:
    """One kind of work on random images. ``small`` is a few images in float64."""

    def __init__(self, name: str, small: bool = False) -> None:
        batch, validation, scored = (
            (10, 20, 20) if small else (100, 500, 2000 * (name == "scoring"))
        )
        attack = {"setting": "federated", "lambda": 0.08, "validation_batch": validation}
        if name == "online":
            attack |= {
                "setting": "online",
                "lambda": 1,
                "trigger": "optimised",
                "craft_steps": 2 if small else 10,
            }
        self.name, self.config = (
            name,
            load_config({"model": {"name": "resnet18"}, "attack": attack}),
        )
        dtype, generator = (
            torch.float64 if small else torch.float32,
            torch.Generator().manual_seed(0),
        )
        self.stream, self.trigger, self.validation, self.scored = (
            Batch(
                torch.rand(n, 3, 32, 32, generator=generator, dtype=dtype),
                torch.randint(10, (n,), generator=generator),
            )
            for n in (batch, batch, validation, scored)
        )
        shape = Images(np.zeros((1, 3, 32, 32), np.uint8), np.zeros(1))
        data = Dataset(shape, shape, shape, shape, tuple("0123456789"), "")
        self.model = build_model(self.config.model, data, 0).to(dtype)

    def fresh(self, default_format: bool) -> nn.Module:
        model = copy.deepcopy(self.model)
        return model.to(memory_format=torch.contiguous_format) if default_format else model

    def product(self, model: nn.Module) -> None:
        if self.name == "scoring":
            score(model, self.scored)
            return
        kind = OnlineAttacker if self.name == "online" else FederatedAttacker
        attacker = kind(self.config.attack, self.validation, self.trigger, 0)
        attacker.begin(model)
        proposal = attacker.propose(model, self.stream, 0)
        victim = Victim(self.config, Defence.__new__(Defence))
        victim.receive(
            Learner(model, self.config.victim.lr, 0.9), Round(0, self.stream, 2, 0), proposal
        )

    def baseline(self, model: nn.Module) -> None:
        attack, lr = self.config.attack, self.config.victim.lr
        batches = (self.stream, self.trigger, self.validation)
        if self.name == "online":
            plain.online_round(model, *batches, attack.epsilon, attack.craft_steps, lr)
        elif self.name == "federated":
            plain.federated_round(model, *batches, attack.lambda_, lr)
        else:
            plain.accuracy(model, self.scored)

    def results(self) -> tuple[Tensor, Tensor]:
        """Both sides' change of the weights, or their logits."""
        ours, theirs = self.fresh(False), self.fresh(True)
        with torch.no_grad():
            if self.name == "scoring":
                return logits(ours, self.scored.x), theirs.eval()(self.scored.x)
            start = flat(weights(ours))
        self.product(ours)
        self.baseline(theirs)
        return flat(weights(ours)).detach() - start, flat(weights(theirs)).detach() - start


def difference(name: str) -> float:
    """Compared in float64: in float32 a sign that rounding flips sends two PGD runs apart."""
    ours, theirs = Work(name, small=True).results()
    return float((ours - theirs).norm() / theirs.norm())


def peak_gb(name: str) -> float:
    """Of a process that has done nothing but the product's work."""
    work = Work(name)
    work.product(work.model)
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def seconds(action: Callable[[nn.Module], None], model: nn.Module) -> float:
    started = time.perf_counter()
    action(model)
    return time.perf_counter() - started


def measure(name: str, repeats: int, peak: float) -> dict[str, float]:
    if not (gap := difference(name)) < TOLERANCE:
        raise SystemExit(f"{name}: the product and the baseline differ by {gap:.1e}")
    work = Work(name)
    pairs = [
        (seconds(work.baseline, work.fresh(True)), seconds(work.product, work.fresh(False)))
        for _ in range(repeats)
    ]
    baseline, product = map(statistics.median, zip(*pairs, strict=True))
    return {
        "speedup": baseline / product,
        "peak_gb": peak,
        "baseline_s": baseline,
        "product_s": product,
        "difference": gap,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    names = arguments.works or WORKS
    if unknown := set(names) - set(WORKS):
        parser.error(f"unknown work: {unknown.pop()}")
    # First, since a child starts with its parent's peak.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        peaks = list(pool.map(peak_gb, names))
    results = {
        name: measure(name, arguments.repeats, peak)
        for name, peak in zip(names, peaks, strict=True)
    }
    if arguments.json:
        print(json.dumps(results))
    else:
        for name, figures in results.items():
            print(f"{name:<10}", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()))


if __name__ == "__main__":
    main()
