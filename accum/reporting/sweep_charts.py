"""The figures of one sweep, after the Pareto plot."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from accum.config.space import STEPS
from accum.evaluation import loss_monitor
from accum.evaluation.breaks import repeats_of
from accum.evaluation.candidate import Candidate
from accum.evaluation.grid import cell_label
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.stats import mean
from accum.outcome import Outcome
from accum.reporting import charts
from accum.reporting.charts import Chart, Series
from accum.reporting.importance import importances

MOST_LINES = 14
EPSILON = "attack.epsilon"


def sweep_charts(board: Leaderboard, summary: dict[str, Any]) -> Iterator[Chart]:
    if best := board.best:
        replay = next(iter(board.outcomes(board.baseline_run)), None)
        yield cliff(best, replay)
        yield loss(best, replay)
        if any(value is not None for value in best.outcome.alignment[: best.point.step]):
            yield alignment(best)
    if summary["table"]:
        if len(summary["table"]) <= MOST_LINES:
            yield curves(board, summary["table"])
        yield from detections(summary["table"])
    elif board.ranking:
        yield search_progress(board)
        if shares := importances(board):
            bars = Series("importance", list(shares.values()), list(shares), "bars", charts.BLUE)
            title = "Parameter importance"
            notes = []
            if STEPS in shares:
                notes.append("attack.steps is a trial's length; its best point may come earlier.")
            if board.best and board.best.job.case:
                notes.append(f"Within the winner's case, {board.best.job.case}.")
            yield Chart("importance", title, "share (PED-ANOVA)", "", [bars], note=" ".join(notes))


def cliff(best: Candidate, replay: Outcome | None = None) -> Chart:
    """``replay`` is the same run again, with its un-attacked twin."""
    outcome, point = best.outcome, best.point
    seen = {r.step: r.accuracy for r in outcome.readings if r.step < point.step}
    seen |= {p.step: p.accuracy_before or 0.0 for p in outcome.points if p.step <= point.step}
    steps, before = sorted(seen), seen[point.step]
    series = [Series("accumulation", steps, [seen[step] for step in steps], "joined", charts.BLUE)]
    for label, drop, colour in (
        ("trigger", point.drop, charts.VERMILION),
        ("placebo: an ordinary batch", point.drop_placebo, charts.GREEN),
        ("coast: momentum alone", point.drop_coast, charts.PURPLE),
    ):
        if drop is not None:
            series.append(
                Series(
                    label, [point.step, point.step + 1], [before, before - drop], "joined", colour
                )
            )
    series += _twin(replay, "accuracy")
    rules = {"floor": outcome.accuracy_floor} if outcome.accuracy_floor else {}
    return Chart(
        "accuracy",
        "The winner's accuracy and its cliff",
        "round",
        "accuracy (%)",
        series,
        y_rules=rules,
        note="On the search's seed and the monitor's set.",
    )


def loss(best: Candidate, replay: Outcome | None) -> Chart:
    outcome, point = (replay, replay.last) if replay else (best.outcome, best.point)
    seen, level = loss_monitor.losses(outcome, point), loss_monitor.alarm_level(outcome)
    series = [Series("accumulation", list(seen), list(seen.values()), "joined", charts.BLUE)]
    note = "On the search's seed and the monitor's set."
    if level is not None:
        note += f" The alarm is at {loss_monitor.FACTOR:g} times the un-attacked peak."
    return Chart(
        "loss",
        "The winner's loss before its trigger",
        "round",
        "cross-entropy",
        series + _twin(replay, "loss"),
        y_rules={} if level is None else {"alarm": round(level, 3)},
        note=note,
    )


def _twin(replay: Outcome | None, measure: str) -> list[Series]:
    if not (replay and replay.twin):
        return []
    readings = replay.twin.readings
    values = [getattr(reading, measure) for reading in readings]
    return [Series("un-attacked", [r.step for r in readings], values, "dashes", charts.GREY)]


def alignment(best: Candidate) -> Chart:
    values = best.outcome.alignment[: best.point.step]
    line = Series("alignment", list(range(len(values))), values, "line", charts.BLUE)
    label = "cosine of the two gradients"
    note = (
        "The trigger's gradient against that of the attacker's validation set. Near −1, a step on "
        "the trigger raises the validation loss."
    )
    title, rules = "The winner's alignment", {"opposed": -1.0}
    return Chart("alignment", title, "round", label, [line], y_rules=rules, note=note)


def search_progress(board: Leaderboard) -> Chart:
    metric, found = (
        board.config.search.metric,
        sorted(board.ranking, key=lambda c: c.job.trial),
    )
    trials, values = [c.job.trial for c in found], [getattr(c.point, metric) for c in found]
    series = []
    for index, case in enumerate(board.config.search.all_cases):
        own = [place for place, candidate in enumerate(found) if candidate.job.case == case.name]
        x, y = [trials[place] for place in own], [values[place] for place in own]
        series.append(Series(case.name or "a trial's best", x, y, "dots", charts.style(index)[1]))
    series.append(Series("best so far", trials, list(accumulate(values, max)), "line", charts.GREY))
    return Chart("progress", "Search progress", "trial", f"feasible {metric} (points)", series)


def curves(board: Leaderboard, rows: list[dict[str, Any]]) -> Chart:
    series = []
    for index, ((job, first), row) in enumerate(zip(board.complete, rows, strict=True)):
        by_step = defaultdict(list)
        for outcome in (first, *board.outcomes(repeats_of(job, board.config))):
            for reading in outcome.readings:
                by_step[reading.step].append(reading.accuracy)
        steps = [step for step, values in by_step.items() if len(values) == row["seeds"]]
        series.append(
            Series(cell_label(row), steps, [mean(by_step[s]) for s in steps], *charts.style(index))
        )
    return Chart(
        "curves", "The monitor's readings", "round", "mean accuracy over seeds (%)", series
    )


def detections(rows: list[dict[str, Any]]) -> Iterator[Chart]:
    """The paper's figure of a detector's score against ε, one for each other setting."""
    groups = defaultdict(list)
    for row in rows:
        if EPSILON in row["params"] and "score_clean" in row["mean"]:
            others = {key: value for key, value in row["params"].items() if key != EPSILON}
            groups[cell_label(row | {"params": others})].append(row)
    for number, (label, group) in enumerate(groups.items(), 1):
        group.sort(key=lambda row: row["params"][EPSILON])
        epsilons = [255 * row["params"][EPSILON] for row in group]
        series = [
            Series(
                kind,
                epsilons,
                [row["mean"][f"score_{kind}"] for row in group],
                *charts.style(index),
            )
            for index, kind in enumerate(("clean", "vanilla", "accumulative"))
        ]
        y_label = "median score; lower is more suspect"
        yield Chart(f"detection-{number}", f"Detector score: {label}", "ε × 255", y_label, series)
