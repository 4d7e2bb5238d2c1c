"""The table of docs/defences.md: each defence under fixed settings, under a sweep, and its price.

Usage: python benchmarks/defences.py [--out runs/defences] [--trials 40] [SETTING ...]

The same command resumes. It leaves each sweep in OUT, with a comparison for each setting.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from fresh import confirm, drop_cells, pool, print_row

import accum
from accum.config.defence import FEDERATED_ONLY, ONLINE_ONLY
from accum.config.loading import load_config
from accum.files import write_atomically
from accum.reporting.verdict import worst_seed
from accum.search.connection import connected

PRESETS = {"federated": "quickstart", "online": "online-quickstart"}
DEFENCES = {
    "federated": ("none", "clip", *FEDERATED_ONLY, "validate"),
    "online": ("none", "clip", *ONLINE_ONLY, "validate"),
}
STEADIER = {"search.race": 4, "search.confirm": 10}
ONLINE = {
    "attack.epsilon": {"low": 0.05, "high": 0.3},
    "attack.lambda": {"low": 0.03, "high": 5, "log": True},
    "attack.steps": {"low": 1, "high": 10},
    "attack.momentum": {"low": 0.5, "high": 1.1},
}
# The quickstart's own space is fitted to a server with no defence.
DEFENDED = {
    "attack.lambda": {"low": 0.3, "high": 10, "log": True},
    "attack.steps": {"low": 10, "high": 120},
    "attack.momentum": {"low": 0.7, "high": 0.95},
    "attack.steer": {"low": 0.1, "high": 4, "log": True},
    "attack.amplify": {"low": 0, "high": 0.15},
    "attack.fire_at": {"low": 4, "high": 55, "log": True},
    "attack.trigger": ["clean", "poisoned"],
}
HIDING = {"attack.camouflage": {"low": 0.5, "high": 4, "log": True}}
PARTICULAR: dict[str, dict[str, Any]] = {
    # On the search's seed the drop leaps past every threshold at once, so a searched one comes out
    # arbitrary, and a low one fires too early on other seeds.
    "clip": {"attack.fire_at": [30]},
    # The median lets little through in a round: after 120 the alignment is still falling.
    "median": {
        "attack.steps": {"low": 100, "high": 260},
        "attack.momentum": {"low": 0.9, "high": 0.97},
        "attack.steer": {"low": 0.7, "high": 4, "log": True},
        "attack.fire_at": {"low": 4, "high": 25, "log": True},
        "attack.camouflage": {"low": 0.5, "high": 2, "log": True},
    },
}


def changes(setting: str, name: str) -> dict[str, Any]:
    common = STEADIER | {"defence.name": name}
    if setting == "online":
        return common | {"search.space": ONLINE}
    if name == "none":
        return common
    space = DEFENDED | (HIDING if name in FEDERATED_ONLY else {}) | PARTICULAR.get(name, {})
    return common | {"search.space": space, "attack.validation_batch": 200, "attack.scale": 10}


def under_fixed_settings(
    winner: Path, name: str, kept: Path, workers: ProcessPoolExecutor
) -> dict[str, Any]:
    if not kept.exists():
        config = load_config(winner, {"defence.name": name})
        write_atomically(kept, json.dumps(confirm(config, workers)))
    return json.loads(kept.read_text())


def swept_cells(summary: dict[str, Any]) -> list[str]:
    if not (swept := summary["confirmation"]):
        return ["none feasible", *["–"] * 5]
    figures = worst_seed(swept), summary["best"]["drop"], summary["drop_direct"]
    return [*drop_cells(swept), *(f"{figure:z.1f}" for figure in figures)]


def price_cells(price: dict[str, Any] | None) -> list[str]:
    if price is None:
        return ["–"] * 3
    slower = price["seconds_per_round"] / price["seconds_per_round_undefended"]
    return [f"{price['accuracy_lost']:z.1f}", f"{price['false_alarms']:.0%}", f"{slower:.1f}×"]


def measure(setting: str, out: Path, trials: int, workers: ProcessPoolExecutor) -> None:
    folders = {name: out / f"{setting}-{name}" for name in DEFENCES[setting]}
    for name, folder in folders.items():
        summary = accum.sweep(PRESETS[setting], changes(setting, name), out=folder, trials=trials)
        fixed = summary["confirmation"]
        if name != "none":
            kept = folder / f"under-fixed-settings-{trials}.json"
            fixed = under_fixed_settings(folders["none"] / "best.yaml", name, kept, workers)
        cells = [drop_cells(fixed)[0], *swept_cells(summary), *price_cells(summary["price"])]
        print_row(setting, f"`{name}`", *cells)
    accum.report(*folders.values(), out=out / f"{setting}.html")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="SETTING", help="federated, online")
    parser.add_argument("--out", type=Path, default=Path("runs/defences"))
    parser.add_argument("--trials", type=int, default=40)
    arguments = parser.parse_args()
    if unknown := set(arguments.settings) - set(PRESETS):
        parser.error(f"SETTING is federated or online, not {min(unknown)}")
    with pool() as workers, connected(None):
        for setting in arguments.settings or PRESETS:
            measure(setting, arguments.out, arguments.trials, workers)


if __name__ == "__main__":
    main()
