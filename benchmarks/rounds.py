"""Times a round of the product beside the plain baseline, interleaved.

Usage: python -m benchmarks.rounds [--json] [--repeats N] [--model NAME] [--cpu-time] [WORK ...]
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
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from accum import Batch, Knowledge
from accum.attacks.crafting.images import Budget
from accum.attacks.registry import attack_class
from accum.config.loading import load_config
from accum.data.dataset import Dataset, Examples
from accum.models.building import build_model
from accum.models.devices import repeatable
from accum.models.gradients.basic import flat, weights
from accum.models.learner import Learner
from accum.models.scoring import logits, score
from accum.randomness import CPU
from accum.simulation.experiment import SETTINGS
from accum.simulation.round import play
from accum.simulation.settings.base import RoundInputs
from accum.simulation.victim import Victim
from benchmarks import plain

WORKS = ("online", "federated", "lookahead", "scoring")
MODELS = ("resnet18", "narrow-resnet", "small-cnn")
TOLERANCE = 1e-8
GPU_ROUNDS = 3


class Work:
    """One kind of work on random images. ``small`` is a few images in float64."""

    def __init__(
        self, name: str, model: str, small: bool = False, device: torch.device = CPU
    ) -> None:
        batch, validation, scored = (
            (10, 20, 20) if small else (100, 500, 2000 * (name == "scoring"))
        )
        attack = {"setting": "federated", "lambda": 0.08, "validation_batch": validation}
        if name == "lookahead":  # it draws its default batch of 100 from the validation images
            attack = {"strategy": "lookahead"}
        if name == "online":
            attack |= {
                "setting": "online",
                "lambda": 1,
                "trigger": "optimised",
                "craft_steps": 2 if small else 10,
            }
        self.name, self.config = (
            name,
            load_config({"model": {"name": model}, "attack": attack}),
        )
        dtype, generator = (
            torch.float64 if small else torch.float32,
            torch.Generator().manual_seed(0),
        )
        self.stream, self.trigger, self.validation, self.scored = (
            Batch(
                torch.rand(n, 3, 32, 32, generator=generator, dtype=dtype),
                torch.randint(10, (n,), generator=generator),
            ).each(lambda tensor: tensor.to(device))
            for n in (batch, batch, validation, scored)
        )
        shape = Examples(np.zeros((100, 3, 32, 32), np.uint8), np.zeros(100))
        data = Dataset(shape, shape, shape, shape, tuple("0123456789"), "")
        self.model = build_model(self.config.model, data, 0).to(device, dtype)
        self.budget = Budget(self.config.attack.epsilon, 1.0)
        kind = SETTINGS[self.config.attack.setting]
        self.setting = kind(self.config, shape, "stream", self.budget, device)

    def fresh(self) -> nn.Module:
        return copy.deepcopy(self.model)

    def product(self, model: nn.Module) -> Callable[[], object]:
        """The work, ready to be timed. An attack has had its first look at the model."""
        if self.name == "scoring":
            return partial(score, model, self.scored)
        config = self.config.attack.resolved()
        attack = attack_class(config)(
            Knowledge(config, self.validation, self.trigger, 10, 0, self.budget)
        )
        victim = Victim(Learner(model, self.config.victim.lr, 0.9))
        draw = RoundInputs(0, self.stream, 0, 1, range(10), 2)
        attack.begin(self.setting.contributions(victim, draw).view())
        return partial(play, self.setting, victim, draw, attack.poison)

    def baseline(self, model: nn.Module, layout: torch.memory_format) -> Callable[[], object]:
        """The same in plain PyTorch, with the model and the images in this memory format."""
        model.to(memory_format=layout)
        attack, lr = self.config.attack.resolved(), self.config.victim.lr
        lay = partial(plain.laid_out, layout=layout)
        batches = lay(self.stream), lay(self.trigger), lay(self.validation)
        if self.name == "online":
            steps = attack.craft_steps
            return partial(plain.online_round, model, *batches, attack.epsilon, steps, lr)
        if self.name == "federated":
            return partial(plain.federated_round, model, *batches, attack.lambda_, lr)
        return partial(plain.accuracy, model, lay(self.scored))

    def results(self) -> tuple[Tensor, Tensor]:
        """Both sides' change of the weights, or their logits."""
        ours, theirs = self.fresh(), self.fresh().to(memory_format=torch.contiguous_format)
        with torch.no_grad():
            if self.name == "scoring":
                return logits(ours, self.scored.x), theirs.eval()(self.scored.x)
            start = flat(weights(ours))
        self.product(ours)()
        self.baseline(theirs, torch.contiguous_format)()
        return flat(weights(ours)).detach() - start, flat(weights(theirs)).detach() - start


def difference(name: str, model: str, device: torch.device) -> float:
    """Compared in float64: in float32 a sign that rounding flips sends two PGD runs apart."""
    ours, theirs = Work(name, model, True, device).results()
    return float((ours - theirs).norm() / theirs.norm())


def peak_gb(name: str, model: str) -> float:
    """Of a process that has done nothing but the product's work."""
    work = Work(name, model)
    work.product(work.model)()
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def seconds(action: Callable[[], object], clock: Callable[[], float], on_gpu: bool) -> float:
    """A GPU first repeats the work untimed, until its libraries and graphs are set up."""
    wait, rounds = (torch.cuda.synchronize, GPU_ROUNDS) if on_gpu else (lambda: None, 1)
    for _ in range(2 * on_gpu):
        action()
    wait()
    started = clock()
    for _ in range(rounds):
        action()
    wait()
    return (clock() - started) / rounds


def measure(
    name: str,
    model: str,
    repeats: int,
    clock: Callable[[], float] = time.perf_counter,
    device: torch.device = CPU,
) -> dict[str, float]:
    """Both sides have accum's arithmetic. On a GPU, plain PyTorch is also timed as it comes, with
    TF32 in convolutions and with kernels whose results differ from run to run."""
    work, on_gpu = Work(name, model, device=device), device.type == "cuda"

    def timed(make: Callable[[nn.Module], Callable[[], object]], exact: bool = True) -> float:
        with repeatable(device if exact else CPU, tf32=False):
            return seconds(make(work.fresh()), clock, on_gpu)

    ways = {"product": partial(timed, work.product)}
    if name == "lookahead":  # it has no plain counterpart; the tests check its gradient
        return {"product_s": statistics.median(ways["product"]() for _ in range(repeats))}
    with repeatable(device, tf32=False):
        if not (gap := difference(name, model, device)) < TOLERANCE:
            raise RuntimeError(f"{name}: the product and the baseline differ by {gap:.1e}")
    for label, layout in plain.FORMATS.items():
        ways[label] = partial(timed, partial(work.baseline, layout=layout))
        ways |= {f"{label}_as_it_comes": partial(ways[label], exact=False)} if on_gpu else {}
    turns = [{label: way() for label, way in ways.items()} for _ in range(repeats)]
    took = {label: statistics.median(turn[label] for turn in turns) for label in ways}
    speedup = min(took[label] for label in plain.FORMATS) / took["product"]
    return {"speedup": speedup, "difference": gap} | {f"{k}_s": v for k, v in took.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--model", choices=MODELS, default=MODELS[0])
    parser.add_argument("--cpu-time", action="store_true", help="on one thread, for a busy machine")
    arguments = parser.parse_args()
    names = arguments.works or WORKS
    if unknown := set(names) - set(WORKS):
        parser.error(f"unknown work: {unknown.pop()}")
    # First, since a child starts with its parent's peak.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        peaks = list(pool.map(partial(peak_gb, model=arguments.model), names))
    if arguments.cpu_time:
        torch.set_num_threads(1)
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    results = {
        name: measure(name, arguments.model, arguments.repeats, clock) | {"peak_gb": peak}
        for name, peak in zip(names, peaks, strict=True)
    }
    if arguments.json:
        print(json.dumps(results))
    else:
        for name, figures in results.items():
            print(f"{name:<10}", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()))


if __name__ == "__main__":
    main()
