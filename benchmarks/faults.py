"""Kills a sweep's driver at seeded random moments, resumes it, and checks its stores.

Usage: python -m benchmarks.faults [--kills 20 | --mixed 100 [--keep DIR]] [--seed 0] [--json]

Each kill is aimed at a stage, in turn: start-up, burn-in, the trials, the confirmation, and the
writing of the report. A resume is itself the next kill's target, and the last one runs to the end.

With --mixed, one sweep on two nodes also loses workers, nodes and its MLflow server.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mixed_faults import mixed_sweep
from stores import disagreements

from benchmarks.processes import Family

TRIALS, CONFIRM = 10, 3
CONFIG = {
    "burn_in": {"epochs": 6},
    "search": {
        "trials": TRIALS,
        "confirm": CONFIRM,
        "space": {
            "attack.lambda": {"low": 0.01, "high": 0.3, "log": True},
            "attack.steps": {"low": 10, "high": 20},
        },
    },
}


def stages(
    folder: Path, cache: Path, rng: random.Random
) -> dict[str, tuple[Callable[[], bool], float]]:
    """What shows that a stage has begun, and the seconds after that at which the kill comes."""

    def stored(pattern: str) -> int:
        return len(list(folder.glob(f"results/{pattern}.json")))

    after = rng.randint(1, TRIALS - 2)
    return {
        "start-up": (lambda: (folder / "sweep.json").exists(), rng.uniform(0, 8)),
        "burn-in": (lambda: any(cache.glob("burn-in/*.bin")), rng.uniform(0, 1)),
        "trials": (lambda: stored("trial-*") >= after, rng.uniform(0, 1)),
        "confirmation": (lambda: stored("confirmation-*") >= 1, rng.uniform(0, 0.5)),
        "report": (lambda: stored("[cw]*") > CONFIRM, rng.uniform(0, 3)),
    }


def killed_sweep(work: Path, seed: int, kills: int, hits: Counter[str]) -> list[str]:
    folder, cache, config = work / "sweep", work / "cache", work / "faults.yaml"
    config.write_text(json.dumps(CONFIG | {"seed": seed}))
    command = [sys.executable, "-m", "accum", "sweep", str(config), "--out", str(folder)]
    settings = os.environ | {"ACCUM_CACHE": str(cache)}
    faults, kept = [], dict[Path, bytes]()
    for stage, (begun, delay) in list(stages(folder, cache, random.Random(seed)).items())[:kills]:
        driver = subprocess.Popen(
            command, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        family, due = Family(driver.pid), float("inf")
        while driver.poll() is None and time.monotonic() < due:
            family.note()
            due = min(due, time.monotonic() + delay) if begun() else due
            time.sleep(0.05)
        if driver.poll() is None:
            driver.kill()
            hits[stage] += 1
        elif driver.returncode:
            faults.append(f"a resume ended with status {driver.returncode}")
        driver.wait()
        faults += [f"{process} outlived a kill in {stage}" for process in family.survivors()]
        kept = {file: file.read_bytes() for file in folder.glob("results/[a-z]*.json")} | kept
    last = subprocess.run(command, env=settings, capture_output=True, text=True)
    if last.returncode:
        return [*faults, f"the last resume failed: {last.stderr}"]
    faults += [
        f"{file.name} ran twice" for file, content in kept.items() if file.read_bytes() != content
    ]
    return faults + disagreements(folder, TRIALS)


def killed_sweeps(first_seed: int, kills: int) -> dict[str, Any]:
    hits, faults, seed = Counter[str](), list[str](), first_seed
    while hits.total() < kills and not faults:
        with tempfile.TemporaryDirectory() as work:
            faults += killed_sweep(Path(work), seed, kills - hits.total(), hits)
        seed += 1
    return {"kills": hits.total(), "by_stage": hits, "sweeps": seed - first_seed, "faults": faults}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--mixed", type=int, metavar="N", help="faults of all kinds in one sweep")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for its files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if arguments.mixed:
        with tempfile.TemporaryDirectory() as scratch:
            work = (arguments.keep or Path(scratch, "work")).absolute()
            if work.exists():
                parser.error(f"--keep: {work} exists")
            work.mkdir(parents=True)
            result = mixed_sweep(work, arguments.seed, arguments.mixed)
    else:
        result = killed_sweeps(arguments.seed, arguments.kills)
    print(json.dumps(result, indent=None if arguments.json else 1))
    sys.exit(bool(result["faults"]))


if __name__ == "__main__":
    main()
