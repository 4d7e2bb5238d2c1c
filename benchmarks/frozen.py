"""A federated round of a frozen ResNet-18 with a new head, against that head on stored features.

Usage: python -m benchmarks.frozen

Both are live models behind `clip`. They take turns, and each figure is the median CPU time on one
thread. The backbone's one pass over the data is not part of a round.
"""

import time
from functools import partial
from statistics import median

import torch
import torchvision
from torch import nn

from accum.api.call import Call
from accum.models.burn_in import burn_in_here
from accum.progress import Progress
from accum.randomness import CPU
from accum.simulation.experiment import Experiment
from accum.simulation.loop import Probing, Simulation
from accum.simulation.preparation import Preparation

EXAMPLES, ROUNDS = 1000, 100


def simulation(model: nn.Module, x: torch.Tensor, strategy: str, whole: bool = False) -> Simulation:
    config = {"attack": {"strategy": strategy}, "defence": {"name": "clip"}}
    settings = {"victim.optimiser": "adamw", "federation.clients": 20}
    call = Call(config, settings, model, (x, torch.arange(len(x)) % 10))
    data = Preparation(loaded := call.config(), call.given, Progress(), whole).data
    return Simulation(Experiment(loaded, data, burn_in_here(loaded, data, CPU), CPU), Probing(()))


def seconds(run: Simulation) -> float:
    started = time.process_time()
    run.advance()
    return time.process_time() - started


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model, x = torchvision.models.resnet18(num_classes=10), torch.rand(EXAMPLES, 3, 32, 32)
    model.requires_grad_(False).eval().fc.requires_grad_(True)
    features = nn.Sequential(*list(model.children())[:-1], nn.Flatten())(x)
    print("| Attack | Frozen ResNet-18 | Head alone | Ratio | Backbone in each pass |")
    print("|---|---|---|---|---|")
    for strategy in ("none", "flatten", "lookahead"):
        made = partial(simulation, strategy=strategy)
        runs = made(model, x), made(model.fc, features)
        times = [[seconds(run) for run in runs] for _ in range(ROUNDS)]
        cut, alone = (1e3 * median(column) for column in zip(*times, strict=True))
        whole = 1e3 * seconds(made(model, x, whole=True))
        cells = f"{cut:.1f} ms | {alone:.1f} ms | {cut / alone:.2f} | {whole:,.0f} ms"
        print(f"| `{strategy}` | {cells} |")


if __name__ == "__main__":
    main()
