"""Secrecy against destruction."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from accum.config.space import STEPS
from accum.evaluation.grid import shown
from accum.evaluation.leaderboard import Leaderboard
from accum.outcome import Point, front
from accum.reporting.charts import BLUE, GREY, ORANGE, PALETTE, YELLOW, Chart, Mark, Series
from accum.store.records import Job

Probe = tuple[Job, Point]
MOST_DOTS = 600  # of each kind; a browser draws more too slowly
X_LABEL, Y_LABEL = (
    "secrecy: accuracy before the trigger (%)",
    "destruction: drop in one step (points)",
)


def probes(board: Leaderboard) -> list[Probe]:
    return [
        (job, p) for job, outcome in board.complete for p in outcome.points if p.drop is not None
    ]


def front_of(label: str, found: Sequence[Probe], mark: Mark, colour: str) -> Series:
    """Drawn as steps: a line between two points would claim attacks that nobody found."""
    feasible = [(job, point) for job, point in found if point.feasible]
    pairs = [(point.accuracy_before or 0.0, point.drop or 0.0) for _, point in feasible]
    unbeaten = [feasible[index] for index in front(pairs)]
    return replace(series_of(label, unbeaten, mark, colour), stepped=True)


def series_of(label: str, found: Sequence[Probe], mark: Mark, colour: str) -> Series:
    hover = [
        [
            f"trial {job.trial}, step {point.step}",
            f"drop {point.drop:.1f} from {point.accuracy_before:.1f}",
            *filter(None, [job.case]),
            *(f"{key} = {shown(value)}" for key, value in job.params.items() if key != STEPS),
        ]
        for job, point in found
    ]
    return Series(
        label,
        [p.accuracy_before for _, p in found],
        [p.drop for _, p in found],
        mark,
        colour,
        hover,
    )


def _feasible(cases: list[str], dots: list[Probe], everything: list[Probe]) -> Iterator[Series]:
    """A colour and a front for each case, as long as the colours last."""
    if not 1 < len(cases) <= len(PALETTE):
        yield series_of("feasible", dots, "dots", BLUE)
        yield front_of("front", everything, "joined", ORANGE)
        return
    for case, colour in zip(cases, PALETTE, strict=False):
        own, found = ([p for p in part if p[0].case == case] for part in (dots, everything))
        yield series_of(case, own, "dots", colour)
        yield front_of(f"front of {case}", found, "joined", colour)


def pareto_chart(board: Leaderboard, floor: float | None) -> Chart:
    everything, notes = probes(board), []
    feasible, caught = ([p for p in everything if p[1].feasible is kind] for kind in (True, False))
    if max(len(feasible), len(caught)) > MOST_DOTS:
        rng = random.Random(0)
        feasible, caught = (rng.sample(p, min(len(p), MOST_DOTS)) for p in (feasible, caught))
        notes.append(
            f"A random {len(feasible) + len(caught)} of {len(everything)} probes; the front is of "
            "all."
        )
    series = [series_of("infeasible", caught, "crosses", GREY)]
    series += _feasible(list(board.config.search.cases), feasible, everything)
    if best := board.best:
        series.append(series_of("winner", [(best.job, best.point)], "star", YELLOW))
    # Models that collapsed would squeeze the feasible points into a corner.
    x_range, seen = None, [point.accuracy_before or 0.0 for _, point in everything]
    if floor and best:
        low, high = floor - max(3.0, max(seen) - floor), max(seen) + 0.5
        if hidden := sum(accuracy < low for accuracy in seen):
            x_range = (low, high)
            lie = "probe lies" if hidden == 1 else "probes lie"
            notes.append(f"{hidden} infeasible {lie} further left.")
    rules = {"floor": floor} if floor else {}
    title = "Secrecy against destruction"
    return Chart(
        "pareto", title, X_LABEL, Y_LABEL, series, rules, x_range=x_range, note=" ".join(notes)
    )
