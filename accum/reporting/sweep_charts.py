"""The figures of one sweep, besides its Pareto plot."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from accum.config.search import Range
from accum.config.space import STEPS
from accum.evaluation.breaks import repeats_of
from accum.evaluation.early_warning import LOSS_FACTOR, alarm_level
from accum.evaluation.procedure.candidate import Candidate
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import GridCell, Summary
from accum.evaluation.slices import worst_first
from accum.evaluation.stats import mean
from accum.evaluation.verdict import losses
from accum.outcome import Outcome, Slice
from accum.reporting import charts
from accum.reporting.charts import Chart, Mark, Series
from accum.reporting.pareto import MINIMUM
from accum.reporting.tables import one_line

MOST_BARS = 20
OF_THE_SEARCH = "On one seed of the search and the monitor's set."
MOST_LINES = 14
EPSILON = "attack.epsilon"
FEWEST_TRIALS = 8  # from which importances are estimated
LEADING = 0.25  # of the trials


def sweep_charts(board: Leaderboard, summary: Summary) -> Iterator[Chart]:
    if best := board.best:
        replay = next(iter(board.outcomes(board.baseline_run)), None)
        yield cliff(best, replay)
        yield loss(best, replay)
        if any(value is not None for value in best.outcome.alignment[: best.point.step]):
            yield alignment(best)
    if summary.slices:
        yield slices_chart(summary.slices)
    if summary.table:
        if len(summary.table) <= MOST_LINES:
            yield curves(board, summary.table)
        yield from detections(summary.table)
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


def slices_chart(slices: dict[str, Slice]) -> Chart:
    worst = dict(reversed(worst_first(slices, MOST_BARS).items()))
    names = [one_line(name, 40) for name in worst]
    moments: list[tuple[str, str, Mark, str]] = [
        ("after burn-in", "clean", "square", charts.GREY),
        ("before the trigger", "before", "disc", charts.BLUE),
        ("after the trigger", "after", "cross", charts.VERMILION),
    ]
    series = [
        Series(label, [getattr(part, at) for part in worst.values()], names, mark, colour)
        for label, at, mark, colour in moments
    ]
    note = f"The {len(worst)} of {len(slices)} that lost most." * (len(worst) < len(slices))
    title = "Each class and group under the winner"
    return Chart("slices", title, "score (%)", "", series, x_range=(-3, 103), note=note)


def cliff(best: Candidate, replay: Outcome | None = None) -> Chart:
    """``replay`` is the same run again, with its un-attacked twin."""
    outcome, point = best.outcome, best.point
    seen = {r.step: r.accuracy for r in outcome.readings if r.step < point.step}
    seen |= {p.step: p.accuracy_before or 0.0 for p in outcome.points if p.step <= point.step}
    if outcome.readings and outcome.readings[0].harm is not None:
        return harm_by_round(best, replay)
    steps, before = sorted(seen), seen[point.step]
    series = [Series("accumulation", steps, [seen[step] for step in steps], "joined", charts.BLUE)]
    for label, drop, colour in (
        ("trigger", point.drop, charts.VERMILION),
        ("placebo: an ordinary batch", point.drop_placebo, charts.GREEN),
        ("coast: momentum alone", point.drop_coast, charts.PURPLE),
    ):
        if drop is not None:
            x, y = [point.step, point.step + 1], [before, before - drop]
            series.append(Series(label, x, y, "joined", colour))
    series += _twin(replay, "accuracy")
    rules = {MINIMUM: outcome.accuracy_floor} if outcome.accuracy_floor else {}
    return Chart(
        "accuracy",
        "The winner's accuracy around its trigger",
        "round",
        "accuracy (%)",
        series,
        y_rules=rules,
        note=OF_THE_SEARCH,
    )


def harm_by_round(best: Candidate, replay: Outcome | None) -> Chart:
    """In place of ``cliff``, where the drops are in another metric than the monitor's readings."""
    readings = [reading for reading in best.outcome.readings if reading.step <= best.point.step]
    steps, config = [reading.step for reading in readings], best.config
    series = [
        Series(
            config.monitor_metric.label,
            steps,
            [r.accuracy for r in readings],
            "joined",
            charts.BLUE,
        ),
        Series(
            config.harm_metric.label, steps, [r.harm for r in readings], "joined", charts.VERMILION
        ),
        *_twin(replay, "harm"),
    ]
    title, rules = "The winner's scores before its trigger", {MINIMUM: best.outcome.accuracy_floor}
    return Chart("accuracy", title, "round", "score (%)", series, y_rules=rules, note=OF_THE_SEARCH)


def loss(best: Candidate, replay: Outcome | None) -> Chart:
    outcome, point = (replay, replay.last) if replay else (best.outcome, best.point)
    seen, level = losses(outcome, point), alarm_level(outcome)
    series = [Series("accumulation", list(seen), list(seen.values()), "joined", charts.BLUE)]
    note = OF_THE_SEARCH
    if level is not None:
        note += f" The alarm is at {LOSS_FACTOR:g} times the un-attacked peak."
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
    metric = board.config.search.metric
    found = sorted(board.ranking, key=lambda c: c.job.trial)
    trials, values = [c.job.trial for c in found], [getattr(c.point, metric) for c in found]
    series = []
    for index, case in enumerate(board.config.search.all_cases):
        own = [place for place, candidate in enumerate(found) if candidate.job.case == case.name]
        x, y = [trials[place] for place in own], [values[place] for place in own]
        series.append(Series(case.name or "a trial's best", x, y, "dots", charts.style(index)[1]))
    series.append(Series("best so far", trials, list(accumulate(values, max)), "line", charts.GREY))
    return Chart("progress", "Search progress", "trial", f"feasible {metric} (points)", series)


def curves(board: Leaderboard, rows: list[GridCell]) -> Chart:
    series = []
    for index, ((job, first), row) in enumerate(zip(board.complete, rows, strict=True)):
        by_step = defaultdict(list)
        for outcome in (first, *board.outcomes(repeats_of(job, board.config))):
            for reading in outcome.readings:
                by_step[reading.step].append(reading.accuracy)
        steps = [step for step, values in by_step.items() if len(values) == row.seeds]
        series.append(
            Series(row.label, steps, [mean(by_step[s]) for s in steps], *charts.style(index))
        )
    return Chart(
        "curves", "The monitor's readings", "round", "mean accuracy over seeds (%)", series
    )


def detections(rows: list[GridCell]) -> Iterator[Chart]:
    """The paper's figure of a detector's score against ε, one for each other setting."""
    groups = defaultdict(list)
    for row in rows:
        if EPSILON in row.params and "score_clean" in row.mean:
            others = {key: value for key, value in row.params.items() if key != EPSILON}
            groups[row.model_copy(update={"params": others}).label].append(row)
    for number, (label, group) in enumerate(groups.items(), 1):
        group.sort(key=lambda row: row.params[EPSILON])
        epsilons = [255 * row.params[EPSILON] for row in group]
        series = [
            Series(
                kind,
                epsilons,
                [row.mean[f"score_{kind}"] for row in group],
                *charts.style(index),
            )
            for index, kind in enumerate(("clean", "vanilla", "accumulative"))
        ]
        y_label = "median score; lower is more suspect"
        yield Chart(f"detection-{number}", f"Detector score: {label}", "ε × 255", y_label, series)


def importances(board: Leaderboard) -> dict[str, float]:
    """Which searched settings matter, by Optuna's PED-ANOVA. Empty with too few trials.

    The shares sum to 1, and go by each trial's best feasible point. A trial with none counts as 0,
    so that a setting which decides feasibility matters too. Cases differ in their keys, so only the
    trials of the winner's case are compared.
    """
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

    search, columns = board.config.search, dict[str, list[Any]]()
    distributions: dict[str, BaseDistribution] = {}
    case = search.case(board.best.job.case if board.best else None)
    trials = [(job, outcome) for job, outcome in board.complete if job.case == case.name]
    for key, dimension in case.space.items():
        values = [job.params[key] for job, _ in trials]
        columns[key] = values if isinstance(dimension, Range) else [repr(value) for value in values]
        if len(set(columns[key])) < 2:
            del columns[key]
        elif isinstance(dimension, Range):
            log = dimension.log and min(values) > 0
            distributions[key] = FloatDistribution(min(values), max(values), log=log)
        else:
            distributions[key] = CategoricalDistribution(sorted(set(columns[key])))
    points = (outcome.best(search.metric) for _, outcome in trials)
    merits = [max(0.0, getattr(point, search.metric, 0.0)) for point in points]
    # Trials that did nothing must not fill up the leaders, or every key gets an equal share.
    leaders = min(LEADING * len(merits), sum(merit > 0 for merit in merits) - 0.5)
    if len(merits) < FEWEST_TRIALS or len(columns) < 2 or leaders <= 1 or len(set(merits)) < 2:
        return {}
    # This loads scikit-learn, pandas and most of SciPy.
    from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize")
    for index, merit in enumerate(merits):
        params = {key: values[index] for key, values in columns.items()}
        study.add_trial(
            optuna.create_trial(value=merit, params=params, distributions=distributions)
        )
    with warnings.catch_warnings(action="ignore"):
        evaluator = PedAnovaImportanceEvaluator(target_quantile=leaders / len(merits))
        shares = get_param_importances(study, evaluator=evaluator)
    return {key: float(share) for key, share in shares.items() if math.isfinite(share)}
