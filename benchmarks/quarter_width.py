"""Table 6's poisoned trigger on the paper's ResNet-18 at a quarter of its width, on one CPU core.

Usage: python -m benchmarks.quarter_width IMAGES [--batches 100 256]

Each batch size has one burn-in, which all seeds of the attack share. So the seeds' spread is that
of the attack alone, whereas in `benchmarks.gpu` each seed also has a victim of its own.
"""

import argparse
import json

import torch
from torch import nn
from torchvision.models.resnet import BasicBlock

from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.models.burn_in import burn_in_here
from accum.models.networks import customary
from accum.randomness import CPU
from benchmarks.gpu.paper import attacked, burnt_in

WIDTH, SEEDS, STEPS = 16, (201, 202, 203, 204), (50, 100, 200)


def network(input_shape: tuple[int, ...], classes: int) -> nn.Module:
    stem = nn.Conv2d(3, WIDTH, 3, 1, 1, bias=False), nn.BatchNorm2d(WIDTH), nn.ReLU(True)
    layers = [customary(input_shape), *stem, nn.MaxPool2d(3, 2, 1)]
    layers += [BasicBlock(WIDTH, WIDTH), BasicBlock(WIDTH, WIDTH)]
    for wide in (2 * WIDTH, 4 * WIDTH, 8 * WIDTH):
        shortcut = nn.Sequential(nn.Conv2d(wide // 2, wide, 1, 2, bias=False), nn.BatchNorm2d(wide))
        layers += [BasicBlock(wide // 2, wide, 2, shortcut), BasicBlock(wide, wide)]
    model = nn.Sequential(
        *layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8 * WIDTH, classes)
    )
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images")
    parser.add_argument("--batches", type=int, nargs="+", default=[100, 256])
    asked = parser.parse_args()
    torch.set_num_threads(1)
    settings = {
        "search.space": {},
        "data.path": asked.images,
        "model": {"factory": "benchmarks.quarter_width:network"},
        "attack.trigger": "poisoned",
    }
    for batch in asked.batches:
        config = load_config("paper-table-6", settings | {"burn_in.batch_size": batch})
        data = load_dataset(config.data)
        print(json.dumps({"batch": batch} | burnt_in(config, data, CPU)), flush=True)
        start = burn_in_here(config, data, CPU)
        for seed in SEEDS:
            found = attacked(config.updated({"seed": seed}), data, STEPS, CPU, start)
            print(json.dumps({"batch": batch, "seed": seed, "by_steps": found}), flush=True)


if __name__ == "__main__":
    main()
