"""Several sweeps on one page: which defence holds, and at what price."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from accum.reporting.charts import Chart, style
from accum.reporting.page import Page
from accum.reporting.pareto import X_LABEL, Y_LABEL, feasible_front, series_of
from accum.reporting.summary import Summary
from accum.reporting.tables import Table
from accum.tracking.folder import Folder
from accum.tracking.records import Manifest
from accum.tracking.standing import Standing

COLUMNS = [
    "defence", "sweep", "confirmed drop", "95% interval", "net_drop", "feasible seeds",
    "search's best", "drop_direct", "accuracy lost", "false alarms, %", "ms a round",
]  # fmt: skip


class Compared(NamedTuple):
    folder: Folder
    manifest: Manifest
    standing: Standing
    summary: Summary


def comparison_page(sweeps: list[Compared]) -> Page:
    names = Counter(sweep.folder.path.name for sweep in sweeps)
    labelled = {
        s.folder.path.name if names[s.folder.path.name] == 1 else str(s.folder.shown): s
        for s in sweeps
    }
    fronts = [
        series_of(
            f"{label} ({sweep.summary['defence']})", feasible_front(sweep.standing), *style(index)
        )
        for index, (label, sweep) in enumerate(labelled.items())
    ]
    floors = sorted({sweep.summary["accuracy_floor"] for sweep in sweeps} - {None, 0})
    rules = {
        "floor" if len(floors) == 1 else f"floor {n}:": floor for n, floor in enumerate(floors, 1)
    }
    chart = Chart(
        "fronts", "Fronts of secrecy against destruction", X_LABEL, Y_LABEL, fronts, rules
    )
    rows = [_row(label, sweep.summary) for label, sweep in labelled.items()]
    # A sweep without a confirmation stands for its defence only if no other does.
    ranked = sorted(rows, key=lambda row: (row[2] is not None, row[2] or 0.0))
    worst = sorted(
        {row[0]: row for row in ranked}.values(), key=lambda row: (row[2] is None, row[2] or 0.0)
    )
    tables = [
        Table("defences", "Worst confirmed drop against each defence's price", COLUMNS, worst)
    ]
    if len(worst) < len(rows):
        tables.append(Table("sweeps", "All sweeps", COLUMNS, rows))
    mismatches = list(_mismatches(labelled))
    own = [
        f"{label}: {message}"
        for label, sweep in labelled.items()
        for message in _doubts(sweep.summary)
    ]
    unbroken = {s.summary["defence"] for s in sweeps if s.summary["finished"]}
    unbroken -= {s.summary["defence"] for s in sweeps if s.summary["best"]}
    held = f" No feasible attack was found with defence {', '.join(sorted(unbroken))}."
    verdict = _verdict(worst) + held * bool(unbroken)
    verdict += " The sweeps differ in their set-up; see below." * bool(mismatches)
    return Page(
        "comparison", f"{len(sweeps)} sweeps", verdict, [chart], [], mismatches + own, tables=tables
    )


def _row(label: str, summary: Summary) -> list[Any]:
    confirmed, price = summary["confirmation"], summary["price"]
    figures: list[Any] = [None] * 4
    if confirmed:
        ci95 = confirmed["ci95"] and "{:.1f} to {:.1f}".format(*confirmed["ci95"])
        feasible = f"{confirmed['feasible']} of {len(confirmed['runs'])}"
        figures = [confirmed["mean_drop"], ci95, confirmed["mean_net_drop"], feasible]
    direct = confirmed and confirmed["means"]["drop_direct"]
    costs = [None] * 3
    if price:
        costs = [
            price["accuracy_lost"],
            100 * price["false_alarms"],
            1000 * price["seconds_per_round"],
        ]
    return [
        summary["defence"],
        label,
        *figures,
        summary["best"] and summary["best"]["drop"],
        direct,
        *costs,
    ]


def _verdict(worst: list[list[Any]]) -> str:
    confirmed = [(row[0], row[2]) for row in worst if row[2] is not None]
    if not confirmed:
        return "None of these sweeps has a confirmed drop."
    if len(confirmed) == 1:
        return "With defence {}, the worst confirmed drop is {:.1f} points.".format(*confirmed[0])
    return (
        "The worst confirmed drop is smallest with defence {} ({:.1f} points) and largest with "
        "defence {} ({:.1f}).".format(*confirmed[0], *confirmed[-1])
    )


def _mismatches(sweeps: dict[str, Compared]) -> Iterator[str]:
    aspects = {label: _aspects(sweep) for label, sweep in sweeps.items()}
    for aspect in ("data", "model", "floor", "setting"):
        if len({repr(found[aspect][1:]) for found in aspects.values()}) > 1:
            values = "; ".join(f"{label}: {found[aspect][0]}" for label, found in aspects.items())
            yield f"The sweeps differ in {aspect} ({values}), so their drops are not comparable."


def _aspects(sweep: Compared) -> dict[str, tuple[Any, ...]]:
    """For each aspect, how it is shown, and then what decides whether two are the same."""
    config, summary, prints = sweep.manifest.config, sweep.summary, sweep.manifest.fingerprints
    model, source = config.model, prints.get(f"the module of {config.model.factory}")
    trained = (
        f"checkpoint {(prints.get('model.checkpoint') or '')[:8]}"
        if model.checkpoint
        else f"{config.burn_in.epochs} epochs"
    )
    details = [
        model.source,
        f"{model.norm} norm" * (not model.factory),
        f"width {model.width}" * bool(model.width),
        trained,
    ]
    data = f"{Path(config.data.source).name} {(prints['data'] or '')[:8]}"
    return {
        "data": (data + ", augmented" * config.data.augments, prints["data"], config.data.augments),
        "model": (
            name := ", ".join(filter(None, details)),
            name,
            source,
            config.burn_in,
            config.victim,
        ),
        "floor": (summary["accuracy_floor"],) * 2,
        "setting": (summary["setting"],) * 2,
    }


def _doubts(summary: Summary) -> Iterator[str]:
    """What could make a defence look better than it is."""
    if not (summary["finished"] and summary["confirmation"]):
        yield summary["verdict"]
    codes = ("few_feasible", "not_confirmed", "below_floor", "edge", "alignment")
    yield from (warning["message"] for warning in summary["warnings"] if warning["code"] in codes)
