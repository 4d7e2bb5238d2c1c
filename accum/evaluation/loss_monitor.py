"""Whether a monitor of the loss would have noticed an attack that kept the accuracy up."""

from collections.abc import Iterable

from accum.evaluation.records import LossMonitor
from accum.outcome import Outcome, Point

FACTOR = 1.5  # times the highest loss of the un-attacked twin


def losses(outcome: Outcome, point: Point) -> dict[int, float]:
    """On the monitor's set, by step, up to this point's trigger."""
    seen = {r.step: r.loss for r in outcome.readings if r.step <= point.step}
    if point is outcome.last and outcome.loss_before is not None:
        seen[point.step] = outcome.loss_before
    return seen


def alarm_level(outcome: Outcome) -> float | None:
    """None for a run without a twin."""
    readings = outcome.twin.readings if outcome.twin else []
    return FACTOR * max(reading.loss for reading in readings) if readings else None


def loss_monitor(outcomes: Iterable[Outcome]) -> LossMonitor | None:
    """Of the runs that got past the real monitor and have a twin."""
    noticed = [
        max(losses(outcome, outcome.last).values()) > level
        for outcome in outcomes
        if outcome.last.feasible and (level := alarm_level(outcome)) is not None
    ]
    return LossMonitor(noticed=sum(noticed), runs=len(noticed), factor=FACTOR) if noticed else None
