"""What a clean round costs when the server takes the clients' median, against a plain mean.

Usage: python benchmarks/clients.py [--json]
"""

import argparse
import json

from accum.config.loading import load_config
from accum.data.loading import load_dataset
from accum.models.burn_in import burn_in_here
from accum.models.modes import threads
from accum.randomness import CPU
from accum.simulation.baselines import price
from accum.simulation.experiment import Experiment

CLIENTS = (10, 30, 100)


def measure(clients: int) -> dict[str, float]:
    config = load_config({"defence": {"name": "median"}, "federation": {"sampled": clients}})
    data = load_dataset(config.data)
    experiment = Experiment(config, data, burn_in_here(config, data, CPU), CPU)
    found = price(experiment, data.monitor.batch(slice(None), CPU))
    return {
        "clients": clients,
        "median_ms": 1000 * found.seconds_per_round,
        "undefended_ms": 1000 * found.seconds_per_round_undefended,
        "ratio": found.seconds_per_round / found.seconds_per_round_undefended,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    with threads(1):
        rows = [measure(clients) for clients in CLIENTS]
    if as_json:
        print(json.dumps(rows))
    else:
        for row in rows:
            print("  ".join(f"{key} {value:.3g}" for key, value in row.items()))


if __name__ == "__main__":
    main()
