"""A grid's table: one row a cell, with means and deviations over its seeds."""

from typing import Any

from accum.evaluation.breaks import repeats_of
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.stats import deviation, mean
from accum.outcome import Outcome


def grid_rows(board: Leaderboard) -> list[dict[str, Any]]:
    """Each seed gives its last feasible point: where the attacker would fire if it saw the alarm
    coming. No point is chosen by its drop. A seed with none is left out of the means."""
    rows = []
    for job, first in board.complete:
        outcomes = [first, *board.outcomes(repeats_of(job, board.config))]
        each = [_figures(outcome) for outcome in outcomes]
        seeds = [figures for figures in each if figures]
        names = dict.fromkeys(name for figures in seeds for name in figures)
        columns = {name: [figures.get(name) for figures in seeds] for name in names}
        rows.append(
            {
                "trial": job.trial,
                "case": job.case,
                "params": {
                    key: job.params[key] for key in board.config.search.case(job.case).space
                },
                "seeds": len(outcomes),
                "feasible": len(seeds),
                "caught": sum(not outcome.last.feasible for outcome in outcomes),
                "drops": [figures["drop"] if figures else None for figures in each],
                "mean": {name: mean(values) for name, values in columns.items()},
                "std": {name: deviation(values) for name, values in columns.items()},
            }
        )
    return rows


def cell_label(row: dict[str, Any]) -> str:
    settings = [f"{key.partition('.')[2]} {shown(value)}" for key, value in row["params"].items()]
    return ", ".join(filter(None, [row["case"], *settings])) or "all"


def shown(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _figures(outcome: Outcome) -> dict[str, float | None] | None:
    point = next((point for point in reversed(outcome.points) if point.feasible), None)
    if point is None:
        return None
    figures = outcome.figures(point) | {"seconds_per_round": outcome.seconds_per_round}
    if outcome.detection:
        figures |= outcome.detection.model_dump()
    if outcome.baselines and (price := outcome.baselines.price):
        figures |= price.model_dump(include={"accuracy_lost", "false_alarms"})
    del figures["feasible"]
    return figures
