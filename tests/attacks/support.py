"""Whole runs of an attack, for the tests of each family."""

import accum

NO_BASELINES = {"search.baselines": False}
SEEDS = range(4)


def codes(figures):
    return [warning["code"] for warning in figures["warnings"]]


def on_half_of_the_seeds(settings, least, between_readings=False):
    """Assert that at least half of the seeds lose this much unseen, and return those runs. No
    single seed would do, since the processor's rounding decides on which ones an attack fails."""
    broken, losses = [], []
    for seed in SEEDS:
        figures = accum.run({"seed": seed}, NO_BASELINES | settings)
        drop = figures["drop"] if figures["feasible"] else 0
        fall = figures["drop_between_readings"] if between_readings else 0
        losses.append(max(drop, fall or 0))
        broken += [figures] if losses[-1] >= least else []
        if 2 * len(broken) >= len(SEEDS):
            return broken
    raise AssertionError(f"the seeds lost only {losses}")
