"""The CPU time and the drops of the stronger attacks, here and in a checkout of another commit.

Usage: python -m benchmarks.against CHECKOUT [--seeds N]

On each seed from 201 up, the two take turns to run their own `benchmarks/overhead.py`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

TRIALS = ("lookahead", "flatten", "sleeper", "median")
FIRST_SEED = 201
Figures = dict[str, dict[str, float]]


def measured(checkout: Path, seed: int) -> Figures:
    command = [sys.executable, "benchmarks/overhead.py", "--json", f"--seed={seed}", *TRIALS]
    with tempfile.TemporaryDirectory() as cache:  # an earlier commit may not read a later one's
        environment = os.environ | {"PYTHONPATH": str(checkout), "ACCUM_CACHE": cache}
        return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    checkouts = arguments.checkout.resolve(), Path(__file__).resolve().parents[1]
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.seeds)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pairs = pool.map(lambda seed: [measured(c, seed) for c in checkouts], seeds)
        sides = list(zip(*pairs, strict=True))
    print("| Trial | Seconds there | Here | Ratio | Drop there | Here |\n" + "|---" * 6 + "|")
    for name in TRIALS:
        (slow, fast), drops = (
            [fmean(found[name][key] for found in side) for side in sides]
            for key in ("seconds", "drop")
        )
        cells = f"{slow:.1f}", f"{fast:.1f}", f"{fast / slow:.2f}", *(f"{d:z.1f}" for d in drops)
        print("|", " | ".join((f"`{name}`", *cells)), "|")


if __name__ == "__main__":
    main()
