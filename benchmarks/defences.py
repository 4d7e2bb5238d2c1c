"""The table of docs/defences.md: each defence under fixed settings, under a sweep, and its price.

Usage: python benchmarks/defences.py [--out runs/defences] [--trials 8] [SETTING ...]

The same command resumes. `accum report OUT/federated-*` compares the sweeps that it leaves.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from fresh import confirm, drop_cells, pool, print_row

import accum
from accum.config.defence import FEDERATED_ONLY, ONLINE_ONLY
from accum.config.loading import load_config
from accum.files import write_atomically
from accum.search.connection import connected

PRESETS = {"federated": "quickstart", "online": "online-quickstart"}
DEFENCES = {
    "federated": ("none", "clip", *FEDERATED_ONLY, "validate"),
    "online": ("none", "clip", *ONLINE_ONLY, "validate"),
}
SHORTER: dict[str, dict] = {
    "federated": {"search.space.attack.steps.high": 60, "attack.validation_batch": 200},
    "online": {"search.space.attack.steps.high": 10},
}
# What an attacker would also try against a server that inspects its clients.
HIDING = {"search.space.attack.camouflage": [None, 1, 2]}


def price_cells(price: dict[str, Any] | None) -> list[str]:
    if price is None:
        return ["–"] * 3
    slower = price["seconds_per_round"] / price["seconds_per_round_undefended"]
    return [f"{price['accuracy_lost']:.1f}", f"{price['false_alarms']:.0%}", f"{slower:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", metavar="SETTING", help="federated, online")
    parser.add_argument("--out", type=Path, default=Path("runs/defences"))
    parser.add_argument("--trials", type=int, default=8)
    arguments = parser.parse_args()
    with pool() as workers, connected(None):
        for setting in arguments.settings or PRESETS:
            for name in DEFENCES[setting]:
                changes = (
                    SHORTER[setting]
                    | {"defence.name": name}
                    | (HIDING if name in FEDERATED_ONLY else {})
                )
                folder = arguments.out / f"{setting}-{name}"
                summary = accum.sweep(
                    PRESETS[setting], changes, out=folder, trials=arguments.trials
                )
                kept = folder / f"under-fixed-settings-{arguments.trials}.json"
                if name != "none" and not kept.exists():
                    winner = load_config(
                        arguments.out / f"{setting}-none" / "best.yaml", {"defence.name": name}
                    )
                    write_atomically(kept, json.dumps(confirm(winner, workers)))
                swept = summary["confirmation"]
                fixed = swept if name == "none" else json.loads(kept.read_text())
                adapted = (
                    [*drop_cells(swept), f"{swept['means']['drop_direct']:.1f}"]
                    if swept
                    else ["none feasible", "–", "–", "–"]
                )
                print_row(
                    setting,
                    f"`{name}`",
                    drop_cells(fixed)[0],
                    *adapted,
                    *price_cells(summary["price"]),
                )


if __name__ == "__main__":
    main()
