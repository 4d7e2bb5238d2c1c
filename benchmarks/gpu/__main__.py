"""Checks a GPU, in parts that are sized for under eight minutes each on an H100 with 16 cores.

Usage: python -m benchmarks.gpu [PART ...] [--out FILE] [--cifar FOLDER] [--device cpu --shrunk]

Each figure goes into FILE as soon as it is known. The status is 1 if a check failed. Only `sweep`
and `trials` need Ray, and nothing needs a network if FOLDER holds CIFAR-10. To keep the victims of
`burn-in` for a later call of `table-6`, set ACCUM_CACHE.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from accum.environment import environment
from benchmarks.gpu import agreement, paper, speed, sweeps
from benchmarks.gpu.bench import Bench

PARTS: dict[str, Callable[[Bench], None]] = {
    "agreement": agreement.run,
    "burn-in": partial(paper.victims, batch_size=100),
    "table-6": partial(paper.table, batch_size=100, steps=(50, 100, 200, 500)),
    "sweep": sweeps.run,
    "round": speed.run,
    "trials": sweeps.throughput,
    "burn-in-256": partial(paper.victims, batch_size=256),
    "table-6-256": partial(paper.table, batch_size=256, steps=(50, 100, 200)),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=Path("gpu.json"))
    parser.add_argument("--cifar", type=Path, help="default: the original, which is downloaded")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--shrunk", action="store_true", help="tiny sizes, to try this program")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part: {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(asked.device, asked.shrunk, asked.cifar, Path(scratch), asked.out)
        with environment({"ACCUM_CACHE": os.environ.get("ACCUM_CACHE", f"{scratch}/cache")}):
            for name in asked.parts or PARTS:
                bench.part, started = name, time.monotonic()
                with bench.trying("the part itself"):
                    PARTS[name](bench)
                bench.note("seconds", round(time.monotonic() - started))
    print("Failed:", ", ".join(bench.failed) or "nothing")
    return int(bool(bench.failed))


if __name__ == "__main__":
    sys.exit(main())
