"""Secrecy against destruction: a sweep's probes, and the points that fresh seeds confirmed."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from accum.config.schema import Config
from accum.config.space import STEPS
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import FrontPoint, Summary, shown, span
from accum.outcome import Point, front
from accum.reporting import charts
from accum.reporting.charts import Chart, Mark, Series
from accum.store.records import Job

Probe = tuple[Job, Point]
MOST_DOTS = 600  # of each kind; a browser draws more too slowly
MINIMUM = "minimum accuracy"
CONFIRMED = "Bars are 95% intervals of the mean over {} fresh seeds."


def probes(board: Leaderboard) -> list[Probe]:
    return [
        (job, p) for job, outcome in board.complete for p in outcome.points if p.drop is not None
    ]


def pareto_labels(config: Config) -> tuple[str, str]:
    harm = config.harm_metric
    of = "" if harm == config.monitor_metric else f" of the {harm.label}"
    return (
        f"secrecy: {config.monitor_metric.label} before the trigger (%)",
        f"destruction: drop{of} in one step (points)",
    )


def front_of(label: str, found: Sequence[Probe], mark: Mark, colour: str) -> Series:
    """The front is drawn as steps, since a straight line would claim attacks that nobody found."""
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
    x, y = [p.accuracy_before for _, p in found], [p.drop for _, p in found]
    return Series(label, x, y, mark, colour, hover)


def confirmed_of(label: str, found: Sequence[FrontPoint], mark: Mark, colour: str) -> Series:
    """A point that another has beaten on the fresh seeds is drawn too, since it was measured."""
    found = sorted(found, key=lambda point: -(point.accuracy_before or 0.0))
    hover = [
        [
            f"trial {point.trial}, feasible on {point.feasible} of {point.seeds} fresh seeds",
            f"mean drop {point.mean_drop:z.1f} ({span(point.ci95) or 'no interval'})",
            *filter(None, [point.case]),
            *(f"{key} = {shown(value)}" for key, value in point.params.items()),
        ]
        for point in found
    ]
    x, y = [p.accuracy_before or 0.0 for p in found], [p.mean_drop for p in found]
    return Series(label, x, y, mark, colour, hover, intervals=[p.ci95 for p in found])


def _feasible(cases: list[str], dots: list[Probe], fronts: list[Probe]) -> Iterator[Series]:
    """A colour, a shape and a front for each case, as long as the colours last."""
    if not 1 < len(cases) <= len(charts.PALETTE):
        yield series_of("feasible probe", dots, "dots", charts.BLUE)
        yield front_of("front of the probes", fronts, "joined", charts.ORANGE)
        return
    for shape, (case, colour) in enumerate(zip(cases, charts.PALETTE, strict=False)):
        own, found = ([p for p in part if p[0].case == case] for part in (dots, fronts))
        yield replace(series_of(case, own, "dots", colour), shape=shape)
        yield replace(front_of(f"front of {case}", found, "joined", colour), shape=shape)


def minimum_rules(minima: list[float], series: list[Series]) -> tuple[dict[str, float], list[str]]:
    """A line at each minimum accuracy, or a note if the line would leave half the plot empty."""
    seen = [x for own in series for x in own.x] or minima or [0.0]
    room = max(1.0, max(seen) - min(seen))
    near = [low for low in minima if min(seen) - room <= low <= max(seen) + room]
    rules = {MINIMUM if len(near) == 1 else f"{MINIMUM} {n}:": x for n, x in enumerate(near, 1)}
    far = ", ".join(f"{low:g}%" for low in minima if low not in near)
    return rules, [f"The {MINIMUM} ({far}) is off the axis."] * bool(far)


def pareto_chart(board: Leaderboard, summary: Summary) -> Chart:
    everything, minimum, notes = probes(board), summary.accuracy_floor, []
    feasible, caught = ([p for p in everything if p[1].feasible is kind] for kind in (True, False))
    cases = [c for c in board.config.search.cases if any(job.case == c for job, _ in feasible)]
    # Models that collapsed would squeeze the feasible points into a corner.
    if minimum and feasible:
        low = minimum - max(3.0, max(p.accuracy_before or 0.0 for _, p in everything) - minimum)
        near = [(job, point) for job, point in caught if (point.accuracy_before or 0.0) >= low]
        if hidden := len(caught) - len(near):
            lie = "probe lies" if hidden == 1 else "probes lie"
            notes.append(f"{hidden} infeasible {lie} further left.")
        caught = near
    if max(len(feasible), len(caught)) > MOST_DOTS:
        rng = random.Random(0)
        feasible, caught = (rng.sample(p, min(len(p), MOST_DOTS)) for p in (feasible, caught))
        notes.append(f"A random {len(feasible) + len(caught)} of {len(everything)} probes.")
    series = [series_of("infeasible probe", caught, "crosses", charts.GREY)]
    # The front of single probes is the luckiest seeds', so it gives way to a confirmed one.
    is_confirmed = board.config.search.averages and summary.front
    series += _feasible(cases, feasible, [] if is_confirmed else everything)
    if summary.front:
        *others, winner = summary.front
        series.append(confirmed_of("confirmed front", others, "square", charts.BLACK))
        series.append(confirmed_of("confirmed winner", [winner], "star", charts.YELLOW))
        notes += [CONFIRMED.format(winner.seeds)] * bool(winner.ci95)
    elif best := board.best:
        series.append(series_of("winner", [(best.job, best.point)], "star", charts.YELLOW))
    rules, far = minimum_rules([minimum] if minimum else [], series)
    title, note = "Secrecy against destruction", " ".join(notes + far)
    labels = pareto_labels(board.config)
    return Chart("pareto", title, *labels, series, rules, note=note, for_paper=True)
