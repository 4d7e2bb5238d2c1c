"""The tables of one sweep."""

from typing import Any

from accum.config.space import STEPS, searched_keys
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.verdict import Summary, interval_text, seeds_text
from accum.outcome import MEASURES
from accum.reporting.tables import Table, tenth
from accum.store.records import Job

HEADLINE = (
    "accuracy_clean", "accuracy_unattacked", "accuracy_before", "accuracy_after", "drop",
    "net_drop", "drop_placebo", "drop_coast", "drop_recalibrated", "drop_vanilla", "drop_direct",
)  # fmt: skip
GRID_MEASURES = (
    "step", "accuracy_before", "accuracy_after", "drop", "net_drop", "drop_coast", "drop_direct",
    "auroc_vanilla", "auroc_accumulative", "accuracy_lost", "false_alarms",
)  # fmt: skip
FIRST = ("drop", "feasible", "accuracy_before", "accuracy_after", "net_drop", "step")


def result_table(summary: Summary) -> Table:
    best, confirmation = summary["best"], summary["confirmation"]
    means = confirmation["means"] if confirmation else {}
    rows: list[list[Any]] = [[name, tenth(best[name]), tenth(means.get(name))] for name in HEADLINE]
    note = ""
    if confirmation:
        if spread := interval_text(confirmation):
            rows.insert(HEADLINE.index("drop") + 1, ["drop, 95% interval", None, spread])
        rows += [[f"{n} seeds", None, seeds_text(confirmation, n)] for n in ("feasible", "broken")]
        note = "Confirmed on the held-out set. An infeasible seed counts as a drop of 0."
        if confirmation["feasible"] < len(confirmation["runs"]):
            note += " Its accuracies count as measured."
    columns = ["", "search's best", "confirmed mean"]
    return Table("result", "Result", columns, rows, note, rows_are_measures=True)


def cases_table(summary: Summary) -> Table:
    cases = summary["search"]["cases"]
    rows = [[name, case["trials"], tenth(case["drop"])] for name, case in cases.items()]
    return Table("cases", "Cases", ["case", "trials", "search's best drop"], rows)


def confirmation_table(summary: Summary) -> Table:
    columns = ["seed", "feasible", "step", *HEADLINE]
    rows = [[run[name] for name in columns] for run in summary["confirmation"]["runs"]]
    return Table("confirmation", "The winner on fresh seeds", columns, rows, first=("seed", *FIRST))


def price_table(summary: Summary) -> Table:
    price = summary["price"]
    columns = ["accuracy lost", "false alarms, %", "ms a round", "ms undefended"]
    times = [1000 * price[name] for name in ("seconds_per_round", "seconds_per_round_undefended")]
    row = [price["accuracy_lost"], 100 * price["false_alarms"], *times]
    seeds = "one seed" if price["seeds"] == 1 else f"{price['seeds']} seeds"
    note = f"Over {price['rounds']:g} clean rounds, on {seeds}."
    return Table("price", "The defence's price", columns, [row], note)


def grid_table(summary: Summary, measures: tuple[str, ...] | None = None) -> Table:
    """All measures as numbers, or the chosen ones as "mean ± deviation"."""
    cells = summary["table"]
    present = dict.fromkeys(k for row in cells for k, v in row["mean"].items() if v is not None)
    names = [name for name in measures or present if name in present]
    keys = list(dict.fromkeys(key for row in cells for key in row["params"]))
    cased = ["case"] if any(row["case"] for row in cells) else []
    columns = [*cased, *keys, "seeds", "feasible", "caught"]
    rows = [[(row | row["params"]).get(column) for column in columns] for row in cells]
    for name in names:
        columns += [name] if measures else [name, f"{name}_std"]
        for row, cell in zip(rows, cells, strict=True):
            mean, std = cell["mean"].get(name), cell["std"].get(name)
            digits = 2 if name.startswith(("auroc", "false_alarms")) else 1
            spread = "" if std is None else f" ± {std:.{digits}f}"
            row += (
                [None if mean is None else f"{mean:.{digits}f}{spread}"]
                if measures
                else [mean, std]
            )
    if any(cell["seeds"] > 1 for cell in cells):
        columns.append("drops")
        for row, cell in zip(rows, cells, strict=True):
            row.append(", ".join("–" if d is None else f"{d:z.1f}" for d in cell["drops"]))
    note = (
        "Mean and standard deviation over the feasible seeds, each at its last feasible step. "
        "A seed that was caught or diverged counts with a step from before that."
    )
    first = (*cased, *keys, "drop", "drops", *FIRST[1:])
    return Table("grid-short" if measures else "grid", "The grid", columns, rows, note, first)


def trials_table(board: Leaderboard) -> Table:
    config, keys = board.config, _keys(board)
    rows = []
    for result in board.trials:
        outcome, job = result.outcome, result.job
        point = outcome and (outcome.best(config.search.metric) or outcome.least_infeasible)
        figures = [getattr(point, name, None) for name in ("step", *MEASURES, "feasible")]
        ending = outcome.ending if outcome else f"failed: {result.error}"
        rows.append([job.trial, *_settings(board, job, keys).values(), *figures, ending])
    columns = ["trial", *keys, "step", *MEASURES, "feasible", "ending"]
    note = "Each trial's best feasible point."
    return Table("trials", "Trials", columns, rows, note, ("trial", *FIRST))


def points_table(board: Leaderboard) -> Table:
    keys, rows = _keys(board), []
    for job, outcome in board.complete:
        settings = _settings(board, job, keys)
        horizon = STEPS in keys and job.config(board.config).attack.picks_its_moment
        for point in outcome.points:
            at_step = settings if horizon else settings | {STEPS: point.step}
            figures = [getattr(point, name) for name in (*MEASURES, "feasible")]
            rows.append([job.trial, point.step, *(at_step[key] for key in keys), *figures])
    return Table("points", "Probes", ["trial", "step", *keys, *MEASURES, "feasible"], rows)


def _keys(board: Leaderboard) -> list[str]:
    keys = searched_keys(board.config)
    return ["case", *keys] if board.config.search.cases else keys


def _settings(board: Leaderboard, job: Job, keys: list[str]) -> dict[str, Any]:
    found = job.settings(board.config, [key for key in keys if key != "case"]) | {"case": job.case}
    return {key: found[key] for key in keys}
