"""Whole runs of an attack, for the tests of each family."""

import accum

NO_CONTROLS = {"search.baselines": False}


def codes(figures):
    return [warning["code"] for warning in figures["warnings"]]


def breaks(attack, defence, least):
    """The figures of the first of three seeds that it breaks. These attacks fail on some, and
    which ones depends on the processor's rounding."""
    for seed in (3, 4, 2):
        figures = accum.run(
            {"seed": seed, "attack": attack}, NO_CONTROLS | {"defence.name": defence}
        )
        if figures["feasible"] and figures["drop"] > least:
            return figures
    return None
