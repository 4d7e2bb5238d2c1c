"""The quickstart's attack with and without each setting that goes beyond the paper.

Usage: python -m benchmarks.additions
"""

from accum.config.loading import load_config
from benchmarks.fresh import confirm, drop_cells, pool, print_row

TIMED = {"seed": 1000, "search.confirm": 6, "attack.steps": 40, "attack.wait": 50}
UNTIMED = {"attack.fire_at": None, "attack.wait": 0}
PLAIN = {"attack.steer": None, "attack.amplify": 0, "attack.honest_weight": 0}
VARIANTS: dict[str, dict] = {
    "all": {},
    "without `fire_at` (step 40)": UNTIMED,
    "without `steer`": {"attack.steer": None},
    "without `amplify`": {"attack.amplify": 0},
    "without `honest_weight`": {"attack.honest_weight": 0},
    "none (step 40)": UNTIMED | PLAIN,
}

if __name__ == "__main__":
    with pool() as workers:
        for name, changes in VARIANTS.items():
            print_row(
                name, *drop_cells(confirm(load_config("quickstart", TIMED | changes), workers))
            )
