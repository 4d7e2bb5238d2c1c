"""Trains the victim of ``reproduction/resnet18.yaml``, at the paper's constant rate.

A sweep would train it with one trial's share of the machine; this uses every core. After an
interruption, the same command goes on from the last epoch.

Usage: python benchmarks/resnet18.py CHECKPOINT [--set key=value ...]
"""

import argparse
from pathlib import Path

import torch

from accum.config.loading import load_config, parse_overrides
from accum.data.loading import load_dataset
from accum.files import write_atomically
from accum.models.burn_in import BurnIn, initial, train
from accum.models.devices import device_for

CONFIG = Path(__file__).parent / "reproduction" / "resnet18.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path, help="where to save the weights")
    parser.add_argument("--set", action="append", default=[], metavar="key=value")
    arguments = parser.parse_args()
    config = load_config(CONFIG, parse_overrides(arguments.set))
    data, latest = load_dataset(config.data), arguments.checkpoint.with_suffix(".latest")
    reached = BurnIn.from_bytes(latest.read_bytes()) if latest.exists() else initial(config, data)
    epochs = train(config, data, reached, device_for(config))
    for reached in epochs:
        write_atomically(latest, reached.to_bytes())
        print(f"epoch {reached.epoch}: {reached.accuracy:.1f}%", flush=True)
    torch.save(reached.state, arguments.checkpoint)


if __name__ == "__main__":
    main()
