"""Runs the untuned audit on every pair of a victim and a defence that is known to break.

Usage: python -m benchmarks.known_breaks OUT [--table CSV] [--mnist DIR] [--cifar DIR]
                                             [--only VICTIM ...] [--defences NAME ...]
                                             [--seed N] [--quick]

No pair may come out `held` or `stopped learning`, and four in five must be `broken`. Otherwise the
status is 1. `--table` is UCI's pen digits, with the digit in the column `label`. A victim whose
data is not given is listed as not run. The audits are kept under OUT, so the same command resumes.
`--quick` ends each search at its first break, confirms that on the first three fresh seeds, and
leaves out the baselines. The attacks are the same, and a pair that does not come out `broken` then
gets the whole audit.
When you break a new pair, add it here.
"""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

import accum
from accum.plugins import resolve

ENOUGH = 0.8
QUICK = {
    "search.stop_at": 12, "search.race_seeds": 1, "search.confirm": 3,
    "search.fewest_clients": False, "search.baselines": False,
}  # fmt: skip
RULES = (
    "median", "trimmed-mean", "multi-krum", "geometric-median", "centered-clipping", "fltrust",
    "nnm+median",
)  # fmt: skip
ON_TABLES = RULES[:6]
ONE_LAYER = "benchmarks.victims:one_layer"
RELU = {"model.factory": "benchmarks.victims:relu"}
GELU = {"model.factory": "benchmarks.victims:layer_norm_gelu"}
UNEVEN = {"federation.partition": "dirichlet"}
OUTNUMBERED = {"federation.sampled": 100, "federation.malicious": 1, "federation.examples": 4}


class Victim(NamedTuple):
    data: str
    settings: dict[str, Any]
    defences: tuple[str, ...]
    knowledge: str = "full"


VICTIMS = {
    "cnn": Victim("mnist-5k", {}, ("none", "clip", "clip-clients", "validate", "anchor", *RULES)),
    "cnn-own": Victim(
        "mnist-5k", {}, ("none", "clip", "clip-clients", "validate", "anchor", *RULES), "own"
    ),
    "cnn-mnist-own": Victim("mnist", {}, ("clip", "clip-clients", "multi-krum"), "own"),
    "cnn-local-steps": Victim(
        "mnist-5k", {"federation.local_steps": 3, "attack.momentum": 0}, ("multi-krum",)
    ),
    "cnn-uneven": Victim("mnist-5k", UNEVEN, ("clip", "multi-krum", "trimmed-mean")),
    "cnn-uneven-own": Victim(
        "mnist-5k", UNEVEN, ("clip", "clip-clients", "validate", "multi-krum"), "own"
    ),
    "cnn-1-of-100-own": Victim("mnist-5k", OUTNUMBERED, ("clip", "validate"), "own"),
    "cnn-online": Victim(
        "mnist-5k",
        {"attack.setting": "online", "attack.epsilon": 0.2},
        ("none", "clip", "validate", "kd", "gmm", "discrepancy", "dsc"),
    ),
    "cnn-mnist": Victim("mnist", {}, ("clip", "validate", "benchmarks.victims:Clamp")),
    "cnn-cifar": Victim("cifar", {}, ("none", "clip", "validate", "anchor", *RULES)),
    "batch-norm": Victim("table", {}, ON_TABLES),
    "batch-norm-own": Victim("table", {}, ("validate", "anchor"), "own"),
    "layer-norm-gelu-own": Victim("table", GELU, ("validate",), "own"),
    "no-norm-own": Victim("table", RELU, ("validate",), "own"),
    "layer-norm": Victim("table", {"model.norm": "group"}, ("median",)),
    "layer-norm-gelu": Victim("table", GELU, ON_TABLES),
    "no-norm": Victim("table", RELU, ON_TABLES),
    "batch-norm-adam": Victim("table", {"victim.optimiser": "adam"}, ON_TABLES),
    "adam": Victim("blobs", {"victim.optimiser": "adam", "victim.lr": 1e-4}, ("none",)),
}


def blobs(folder: Path) -> dict[str, Any]:
    """Four overlapping classes in twelve dimensions, and a network that Adam has briefly trained on
    other examples of them."""
    rng = np.random.default_rng(0)
    y = rng.integers(4, size=4000)
    x = (rng.normal(size=(4, 12))[y] + rng.normal(size=(len(y), 12))).astype(np.float32)
    rows, weights = folder / "blobs.npz", folder / "blobs.pt"
    if not weights.exists():
        np.savez(rows, x=x[2000:], y=y[2000:])
        torch.manual_seed(0)
        model = resolve(ONE_LAYER, "model.factory")((12,), 4)
        adam = torch.optim.AdamW(model.parameters())
        for batch in rng.integers(2000, size=(120, 100)):
            adam.zero_grad()
            F.cross_entropy(model(torch.tensor(x[batch])), torch.tensor(y[batch])).backward()
            adam.step()
        torch.save(model.state_dict(), weights)
    return {
        "data": {"path": str(rows), "mean": 0, "std": 1},
        "model": {"factory": ONE_LAYER, "checkpoint": str(weights)},
    }


def _rows(audit: dict[str, Any]) -> list[dict[str, Any]]:
    return [row["own"] or row for row in audit["defences"]]


def outcomes(arguments: argparse.Namespace) -> Iterator[str]:
    """Prints each pair as its victim's audit ends."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    data = {
        "mnist-5k": {"data": {"name": "mnist-5k"}},
        "blobs": blobs(arguments.out),
        "table": arguments.table and {"data": {"path": arguments.table, "label": "label"}},
        "mnist": arguments.mnist and {"data": {"path": arguments.mnist}},
        "cifar": arguments.cifar and {"data": {"path": arguments.cifar}},
    }
    for name in arguments.only:
        victim = VICTIMS[name]
        if not data[victim.data]:
            print(f"{name:<20} not run: it needs --{victim.data}", flush=True)
            continue
        config = {"name": name, "seed": arguments.seed, **data[victim.data]}
        out = arguments.out / f"{name}-{arguments.seed}"
        audit = partial(accum.audit, config, knowledge=victim.knowledge)
        rows, left = [], [d for d in victim.defences if d in (arguments.defences or [d])]
        if left and arguments.quick:
            found = _rows(audit(victim.settings | QUICK, defences=left, out=f"{out}-quick"))
            rows = [row for row in found if row["name"] in left and row["outcome"] == "broken"]
            left = [each for each in left if each not in {row["name"] for row in rows}]
        if left:
            found = _rows(audit(victim.settings, defences=left, out=out))
            rows += [row for row in found if row["name"] in left]
        for row in rows:
            drops = (f"{row[key] or 0:5.1f}" for key in ("mean_drop", "drop_between_readings"))
            print(
                f"{name:<20} {row['name']:<18} {row['outcome']:<10} {row['attack'] or '':<11}",
                *drops,
                f"{row['broken']:>2}/{row['seeds']}",
                flush=True,
            )
            yield row["outcome"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    for option in ("--table", "--mnist", "--cifar"):
        parser.add_argument(option)
    parser.add_argument("--only", nargs="+", choices=VICTIMS, default=list(VICTIMS))
    parser.add_argument("--defences", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true")
    found = list(outcomes(parser.parse_args()))
    broken, undecided = found.count("broken"), found.count("undecided")
    print(f"Of {len(found)} pairs, {broken} are broken and {undecided} undecided.")
    sys.exit(not found or broken + undecided < len(found) or broken < ENOUGH * len(found))


if __name__ == "__main__":
    main()
