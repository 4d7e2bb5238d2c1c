"""The processor time from a cold start to a confirmed drop of 60, with the demo's victim.

Usage: python benchmarks/first_result.py [--json] [--seed N] [RUN ...]

Each command starts with an empty cache, so its time includes the imports, Ray, MLflow, every
burn-in and the report. Ray's processes are no children of the command, so this counts all that the
machine's processors do meanwhile. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

RUNS = {
    "audit": ["audit", "demo", "--defences", "clip"],
    "sweep": ["sweep", "demo"],
}


def busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def measure(arguments: list[str], seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        out, settings = Path(scratch, "out"), os.environ | {"ACCUM_CACHE": f"{scratch}/cache"}
        command = [sys.executable, "-m", "accum", *arguments, "--out", out, "--set", f"seed={seed}"]
        started, before = time.monotonic(), busy_seconds()
        subprocess.run(list(map(str, command)), env=settings, stdout=sys.stderr, check=True)
        spent = {"cpu_seconds": busy_seconds() - before, "seconds": time.monotonic() - started}
        if arguments[0] == "audit":
            (confirmed,) = json.loads((out / "audit.json").read_text("utf-8"))["defences"]
        else:
            confirmed = json.loads((out / "summary.json").read_text("utf-8"))["confirmation"]
    return spent | {"mean_drop": confirmed["mean_drop"], "broken": confirmed["broken"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.runs) - set(RUNS):
        parser.error(f"unknown run: {unknown.pop()}")
    found = {name: measure(RUNS[name], arguments.seed) for name in arguments.runs or RUNS}
    print(json.dumps(found, indent=None if arguments.json else 1))


if __name__ == "__main__":
    main()
