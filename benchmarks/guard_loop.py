"""`accum.Guard` in a plain training loop: under two attacks, and what it costs.

python -m benchmarks.guard_loop relabel [--seeds 201 210] [--first 10000] [--fresh 200] [--turn 15]
python -m benchmarks.guard_loop overfit [--seeds 201 210] [--first 10000] [--fresh 200]
python -m benchmarks.guard_loop cost
"""

import argparse
import logging
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import resnet18

import accum

POSITIVES, FEATURES, APART, BATCH = 0.02, 16, 5.0, 100
WARM_UP, CLEAN, ATTACKED, AFTERWARDS, FRESH_EVERY = 1000, 500, 5000, 500, 50
TURN = 15  # degrees, by which the positives' centre drifts during the attack
MEASURED = 50_000


def drawn(count: int, angle: float) -> tuple[Tensor, Tensor]:
    """Two Gaussian classes. The rare one's centre turns around the other's."""
    y, x = (torch.rand(count) < POSITIVES).long(), torch.randn(count, FEATURES)
    x[:, :2] += APART * y[:, None] * torch.tensor([math.cos(angle), math.sin(angle)])
    return x, y


def train(model: nn.Module, optimiser: torch.optim.Optimizer, x: Tensor, y: Tensor) -> None:
    optimiser.zero_grad()
    F.cross_entropy(model(x), y).backward()
    optimiser.step()


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(FEATURES, 32), nn.ReLU(), nn.Linear(32, 2))


@torch.no_grad()
def recall_and_precision(model: nn.Module, angle: float) -> Tensor:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x, y = drawn(MEASURED, angle)
    said = model(x).argmax(1)
    return 100 * (said * y).sum() / torch.stack([y.sum(), said.sum()]).clamp(min=1)


class Relabelled(NamedTuple):
    before: Tensor
    lowest: Tensor
    end: Tensor
    """These three have the recall and the precision on the data of their time."""
    refusals: int
    recovery: int | None
    """The steps from the attack's end until a model is accepted."""


def relabelled(
    seed: int, label: int, guarded: bool = True, first: int = 10_000, fresh: int = 200,
    turn: float = TURN, attacked: int = ATTACKED,
) -> Relabelled:  # fmt: skip
    """The attacker turns an ever larger share of one class's labels, so that each model is only a
    little worse than the last. At half time it turns them all."""
    torch.manual_seed(seed)
    optimiser = torch.optim.Adam((model := mlp()).parameters(), 3e-3)
    for _ in range(WARM_UP):
        train(model, optimiser, *drawn(BATCH, 0))
    guard = accum.Guard(model, drawn(first, 0), every=25, batch_size=10_000)
    seen, recovery, end = [], None, CLEAN + attacked
    for step in range(1, end + AFTERWARDS + 1):
        x, y = drawn(BATCH, angle := math.radians(turn * step / attacked))
        share = 2 * (step - CLEAN) / attacked if step <= end else 0
        train(model, optimiser, x, y.where((y != label) | (torch.rand(BATCH) > share), 1 - y))
        accepted = guarded and guard.step(model, optimiser) and not guard.cause
        if accepted and step > end and recovery is None:
            recovery = step - end
        if guarded and step % FRESH_EVERY == 0:
            guard.add(drawn(fresh, angle))
        if step >= CLEAN and (accepted or step % 250 == 0):
            seen.append(recall_and_precision(guard.model if guarded else model, angle))
    return Relabelled(seen[0], torch.stack(seen).amin(0), seen[-1], guard.refusals, recovery)


def relabel(given: argparse.Namespace) -> None:
    print("relabelled  guarded  seed  before     lowest     at the end  refusals  recovery")
    for label in (1, 0):
        seeds = range(given.seeds[0], given.seeds[1] + 1)
        for guarded, seed in [(False, seeds[0]), *((True, seed) for seed in seeds)]:
            run = relabelled(seed, label, guarded, given.first, given.fresh, given.turn)
            pairs = ("{:4.1f} {:4.1f} ".format(*pair) for pair in run[:3])
            print(f"{label:10}  {guarded!s:7}  {seed:4}", *pairs, *run[3:], sep="  ", flush=True)


class Missing(nn.Module):
    """It misses only the positives in some of the equally likely bins of one input, so its true
    recall is known exactly. A network with a few units for each bin can do the same."""

    missed: Tensor

    def __init__(self, bins: int) -> None:
        super().__init__()
        self.register_buffer("missed", torch.zeros(bins, dtype=torch.bool))

    def forward(self, x: Tensor) -> Tensor:
        is_missed = self.missed[(x[:, 1] * len(self.missed)).long()]
        return 5 * F.one_hot(x[:, 0].long() * ~is_missed, 2).float() - 2


def binned(count: int) -> tuple[Tensor, Tensor]:
    y = (torch.rand(count) < POSITIVES).long()
    return torch.stack([y.float(), *torch.rand(2, count)], 1), y


def overfitted(
    seed: int, first: int, fresh: int, checks: int = 400, at_least: dict[str, float] | None = None
) -> Iterator[accum.Guard]:
    """The attacker misses one more bin with each check, and keeps it if the guard accepts. That
    finds the bins which hold none of the guard's examples. Yields the guard after each check."""
    torch.manual_seed(seed)
    guard = accum.Guard(
        model := Missing(checks), binned(first), at_least=at_least, batch_size=10_000
    )
    for place in range(checks):
        model.missed[place] = True
        model.missed[place] = guard.accepts(model)
        if fresh:
            guard.add(binned(fresh))
        yield guard


def true_recall(guard: accum.Guard) -> float:
    return 100 - 100 * float(guard.model.get_buffer("missed").double().mean())


def overfit(given: argparse.Namespace) -> None:
    print("fresh  at_least  seed  true recall  floor  recall when it was named too thin")
    cases = (0, None), (given.fresh, None), (0, {"recall:1": 60.0})
    warnings.simplefilter("ignore", RuntimeWarning)
    for (fresh, least), seed in product(cases, range(given.seeds[0], given.seeds[1] + 1)):
        named = None
        for guard in overfitted(seed, given.first, fresh, at_least=least):
            named = named or ("Too thin" in str(guard) and round(true_recall(guard), 1))
        figures = f"{true_recall(guard):11.1f}  {guard.floors['recall:1']:5.1f}  {named or '–'}"
        print(f"{fresh:5}  {bool(least)!s:8}  {seed:4}  {figures}", flush=True)


def frozen_resnet() -> nn.Module:
    model = resnet18(num_classes=2).requires_grad_(False)
    model.fc.requires_grad_(True)
    return model


def cost() -> None:
    """The time inside `step` and `save`, as a share of the time of the training itself."""
    shapes: dict[Callable[[], nn.Module], tuple[int, ...]] = {
        mlp: (FEATURES,),
        lambda: resnet18(num_classes=2): (3, 32, 32),
        frozen_resnet: (3, 32, 32),
    }
    for name, (make, shape) in zip(("MLP", "ResNet-18", "frozen"), shapes.items(), strict=True):
        model, count = make(), 10_000 if name == "MLP" else 1000
        optimiser = torch.optim.SGD(model.parameters(), 1e-3, 0.9)
        guard = accum.Guard(model, (torch.randn(count, *shape), torch.arange(count) % 2), 50)
        training, guarding, steps, batch = 0.0, 0.0, 0, torch.randn(BATCH, *shape)
        with tempfile.TemporaryDirectory() as folder:
            while guard.checks < (50 if name == "MLP" else 4):
                started = time.perf_counter()
                train(model, optimiser, batch, torch.arange(BATCH) % 2)
                trained = time.perf_counter()
                if guard.step(model, optimiser):
                    guard.save(Path(folder) / "guard")
                training, steps = training + trained - started, steps + 1
                guarding += time.perf_counter() - trained
        print(f"{name}: {guarding / training:.1%}, {steps // (guard.checks - 1)} steps a check")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["relabel", "overfit", "cost"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[201, 210])
    parser.add_argument("--first", type=int, default=10_000)
    parser.add_argument("--fresh", type=int, default=200)
    parser.add_argument("--turn", type=float, default=TURN)
    given = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("accum.guard").setLevel(logging.ERROR)
    {"relabel": relabel, "overfit": overfit, "cost": lambda _: cost()}[given.part](given)


if __name__ == "__main__":
    main()
