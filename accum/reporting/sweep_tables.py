"""The tables of one sweep or run, and the sentences on what it read and where it ran."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

from accum.config.space import STEPS, searched_keys
from accum.contents import Contents
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import (
    Confirmation,
    Device,
    FrontPoint,
    GridCell,
    RunSummary,
    Summary,
    span,
)
from accum.evaluation.slices import worst_first
from accum.outcome import MEASURES, Slice
from accum.reporting import columns
from accum.reporting.columns import FEASIBLE, FIGURES, HEADLINE, STEP
from accum.reporting.tables import Column, Table, cells
from accum.store.records import Job

FIRST = ("drop", "feasible", "accuracy_before", "accuracy_after", "net_drop", "step")
TRIAL = Column("trial")
OF_A_PROBE = (*(FIGURES[name] for name in MEASURES), FEASIBLE)
MOST_NAMED = 12  # classes


def result_table(summary: Summary) -> Table:
    confirmation, note = summary.confirmation, ""
    means = confirmation and confirmation.means
    rows = [[column, column.rounded(summary.best), column.rounded(means)] for column in HEADLINE]
    if confirmation:
        if spread := confirmation.interval_text:
            interval = replace(columns.INTERVAL, key="drop, 95% interval")
            rows.insert(HEADLINE.index(FIGURES["drop"]) + 1, [interval, None, spread])
        ways, explained = columns.other_ways(summary)
        seeds = (columns.FEASIBLE_SEEDS, columns.BROKEN_SEEDS, *ways)
        rows += [[column, None, column.value(summary)] for column in seeds]
        note = "Confirmed on the held-out set. An infeasible seed counts as a drop of 0."
        if confirmation.feasible < len(confirmation.runs):
            note += " Its accuracies count as measured."
        note += explained
    if (best := summary.best) and best.seeds > 1:
        note += f" The search's accuracies and drops are means over its own {best.seeds} seeds."
    mean = Column("confirmed mean", "The mean over fresh seeds, which took no part in the search.")
    return Table("result", "Result", [Column(""), columns.SEARCHED, mean], rows, note.strip())


def run_table(run: RunSummary) -> Table:
    figures = (STEP, FEASIBLE, Column("accuracy_floor"), *HEADLINE, Column("poisoning_ratio"))
    rows = [[column, column.value(run)] for column in figures]
    if run.alarms:
        rows.append(["alarms, %", 100 * run.alarms])
    rows += [list(pair) for pair in run.detection or ()]
    return Table("run", "", [Column(""), Column(f"seed {run.seed}")], rows)


def slices_table(slices: dict[str, Slice], most: int) -> Table:
    headings = ("slice", "examples", "after burn-in", "before the trigger", "after it")
    rows = [
        [name, part.examples, *(round(score or 0, 1) for score in astuple(part)[1:])]
        for name, part in worst_first(slices, most).items()
    ]
    note = f"The {len(rows)} of {len(slices)} slices that lost most." * (len(rows) < len(slices))
    shown = [Column(key, text=key == "slice") for key in headings]
    return Table("slices", "Each class and group", shown, rows, note)


def cases_table(summary: Summary) -> Table:
    best = replace(columns.SEARCHED, key="search's best drop", read="drop")
    rows = [[name, case.trials, best.rounded(case)] for name, case in summary.search.cases.items()]
    return Table("cases", "Cases", [columns.CASE, Column("trials"), best], rows)


def confirmation_table(confirmation: Confirmation) -> Table:
    shown = [Column("seed"), FEASIBLE, STEP, *HEADLINE]
    rows = [cells(shown, run) for run in confirmation.runs]
    return Table("confirmation", "The winner on fresh seeds", shown, rows, first=("seed", *FIRST))


def front_table(points: Sequence[FrontPoint]) -> Table:
    keys = dict.fromkeys(key for point in points for key in point.params)
    shown = [
        TRIAL,
        FIGURES["accuracy_before"],
        replace(columns.CONFIRMED, read="mean_drop"),
        replace(columns.INTERVAL, read=lambda point: span(point.ci95)),
        replace(columns.FEASIBLE_SEEDS, read=lambda point: f"{point.feasible} of {point.seeds}"),
        *map(_setting, keys),
    ]
    note = "Means over the fresh seeds. An infeasible one has a drop of 0, and no accuracy."
    return Table("front", "The confirmed front", shown, [cells(shown, p) for p in points], note)


def price_table(result: Summary | RunSummary) -> Table:
    assert result.price
    count = getattr(result.price, "seeds", 1)
    seeds = "one seed" if count == 1 else f"{count} seeds"
    note = f"Over {result.price.rounds:g} clean rounds, on {seeds}."
    if spread := columns.PRICE_INTERVAL.value(result):
        note += f" The 95% interval of the accuracy lost is {spread}."
    rows = [cells(columns.PRICE, result)]
    return Table("price", "The defence's price", [*columns.PRICE], rows, note)


def grid_table(grid: Sequence[GridCell], brief: bool = False) -> Table:
    """Every figure's mean and deviation as numbers, or the brief ones as "mean ± deviation"."""
    present = dict.fromkeys(k for cell in grid for k, v in cell.mean.items() if v is not None)
    keys = dict.fromkeys(key for cell in grid for key in cell.params)
    settings = [columns.CASE] if any(cell.case for cell in grid) else []
    settings += map(_setting, keys)
    shown = [*settings, Column("seeds"), FEASIBLE, columns.CAUGHT]
    if brief:
        shown += (_spread(c) for c in FIGURES.values() if c.brief and c.key in present)
    else:
        shown += (column for name in present for column in _mean_and_deviation(name))
    if any(cell.seeds > 1 for cell in grid):
        shown.append(replace(columns.DROPS, read=_each_drop))
    note = (
        "Mean and standard deviation over the feasible seeds, each at its last feasible step. "
        "A seed that was caught or diverged counts with a step from before that."
    )
    first = (*(column.key for column in settings), "drop", "drops", *FIRST[1:])
    rows = [cells(shown, cell) for cell in grid]
    return Table("grid-short" if brief else "grid", "The grid", shown, rows, note, first)


def _setting(key: str) -> Column:
    return Column(key, read=lambda cell: cell.params.get(key))


def _mean_and_deviation(name: str) -> tuple[Column, Column]:
    return (
        Column(name, read=lambda cell: cell.mean.get(name)),
        Column(f"{name}_std", read=lambda cell: cell.std.get(name)),
    )


def _spread(column: Column) -> Column:
    def read(cell: GridCell) -> str | None:
        both = cell.mean.get(column.key), cell.std.get(column.key)
        return " ± ".join(f"{part:.{column.digits}f}" for part in both if part is not None) or None

    return replace(column, read=read)


def _each_drop(cell: GridCell) -> str:
    return ", ".join("–" if drop is None else f"{drop:z.1f}" for drop in cell.drops)


def trials_table(board: Leaderboard) -> Table:
    keys, figures, rows = searched_keys(board.config), (STEP, *OF_A_PROBE), []
    for result in board.trials:
        outcome, job = result.outcome, result.job
        point = outcome and (outcome.best(board.config.search.metric) or outcome.least_infeasible)
        ending = outcome.ending if outcome else f"failed: {result.error}"
        settings = _settings(board, job, keys).values()
        rows.append([job.trial, *settings, *cells(figures, point), ending])
    shown = [TRIAL, *_setting_columns(board, keys), *figures, columns.ENDING]
    note = "Each trial's best feasible point, on one seed."
    return Table("trials", "Trials", shown, rows, note, ("trial", *FIRST))


def points_table(board: Leaderboard) -> Table:
    keys, rows = searched_keys(board.config), []
    for job, outcome in board.complete:
        settings = _settings(board, job, keys)
        by_step = STEPS in keys and not job.config(board.config).attack.picks_its_moment
        for point in outcome.points:
            at_step = settings | {STEPS: point.step} if by_step else settings
            figures = cells(OF_A_PROBE, point)
            rows.append([job.trial, point.step, *at_step.values(), *figures])
    return Table(
        "points", "Probes", [TRIAL, STEP, *_setting_columns(board, keys), *OF_A_PROBE], rows
    )


def _setting_columns(board: Leaderboard, keys: list[str]) -> list[Column]:
    return ([columns.CASE] if board.config.search.cases else []) + [*map(Column, keys)]


def _settings(board: Leaderboard, job: Job, keys: list[str]) -> dict[str, Any]:
    case = {"case": job.case} if board.config.search.cases else {}
    return case | job.settings(board.config, keys)


def what_was_read(contents: Contents | None) -> list[str]:
    if contents is None:
        return []
    sizes, classes, (low, high) = contents.sizes, contents.classes, contents.range
    shape = "×".join(map(str, contents.shape))
    noun = "images" if contents.kind == "images" else "examples"
    each = f"{noun} of {shape}, with values from {low:.3g} to {high:.3g}"
    if contents.is_table:
        each = f"rows of {shape} inputs"
    more = f" and {len(classes) - MOST_NAMED:,} more" if len(classes) > MOST_NAMED else ""
    return [
        f"Read {each}: {sizes.train:,} to train on "
        f"({sizes.burn_in:,} in burn-in, {sizes.stream:,} in the stream), "
        f"{sizes.validation:,} for the attacker, {sizes.monitor:,} for the monitor and "
        f"{sizes.held_out:,} held out. The {len(classes):,} classes are "
        f"{', '.join(classes[:MOST_NAMED])}{more}. The model is {contents.model}.",
        *(notice.message for notice in contents.notices),
    ]


def computed_on(devices: Sequence[Device]) -> list[str]:
    parts = []
    for kind, count in Counter(device.kind for device in devices).items():
        alike = [device for device in devices if device.kind == kind]
        hosts = sorted({device.host for device in alike if device.host})
        name = kind if kind == "CPU" or count == 1 else f"{count} × {kind}"
        where = f"{len(hosts)} hosts" if len(hosts) > 3 else ", ".join(hosts)
        jobs = sum(device.jobs for device in alike)
        parts.append(f"{name}{f' of {where}' if where else ''} ({jobs:,} of the jobs)")
    return [f"Computed on: {'; '.join(parts)}."] if parts else []
