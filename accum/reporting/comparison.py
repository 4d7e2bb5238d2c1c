"""Several sweeps on one page: which defence holds, and at what price."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from accum.outcome import NEAR_ZERO
from accum.reporting import coverage
from accum.reporting.charts import Chart, style
from accum.reporting.comparability import Compared, mismatches
from accum.reporting.page import Page
from accum.reporting.pareto import X_LABEL, Y_LABEL, feasible_front, series_of
from accum.reporting.summary import Summary
from accum.reporting.tables import Table
from accum.reporting.verdict import direct_drop, evidence, worst_seed

COLUMNS = [
    "defence", "sweep", "confirmed drop", "95% interval", "net_drop", "feasible seeds",
    "search's best", "drop_direct", "accuracy lost", "false alarms, %", "ms a round",
    "worst seed", "trials",
]  # fmt: skip
SENTENCES = {
    "confirmed": "A drop is confirmed with defence {}.",
    "inconclusive": "It is neither confirmed nor ruled out with defence {}.",
    "no effect": f"No feasible seed lost more than {NEAR_ZERO:g} points with defence {{}}.",
    "direct": "One poisoned step with no accumulation still works against {}.",
}
Sweeps = dict[str, Compared]


def comparison_page(sweeps: list[Compared]) -> Page:
    names = Counter(sweep.folder.path.name for sweep in sweeps)
    labelled = {
        s.folder.path.name if names[s.folder.path.name] == 1 else str(s.folder.shown): s
        for s in sweeps
    }
    defences = _defences(labelled)
    # The last of a defence stands for it, so one without a confirmation only if no other does.
    ranked = sorted(labelled, key=lambda label: _mean_drop(labelled[label], -math.inf))
    worst = sorted(
        {defences[label]: label for label in ranked}.values(),
        key=lambda label: _mean_drop(labelled[label], math.inf),
    )
    rows = {label: _row(defences[label], label, s.summary) for label, s in labelled.items()}
    title = "Worst confirmed drop against each defence's price"
    note = "The drop is the mean over fresh seeds. An infeasible seed counts as 0."
    lead = Table("defences", title, COLUMNS, [rows[label] for label in worst], note)
    everything = Table("sweeps", "All sweeps", COLUMNS, list(rows.values()))
    unlike = list(mismatches(labelled))
    by_defence: dict[str, list[Summary]] = {}
    for label in reversed(ranked):
        by_defence.setdefault(defences[label], []).append(labelled[label].summary)
    verdict = [
        *_findings(by_defence),
        *_unbroken([sweep.summary for sweep in sweeps]),
        *["The sweeps differ in their set-up; see below."] * bool(unlike),
    ]
    doubts = [f"{label}: {doubt}" for label, s in labelled.items() for doubt in _doubts(s.summary)]
    return Page(
        title="comparison",
        subtitle=f"{len(sweeps)} sweeps",
        verdict=" ".join(verdict),
        lead_charts=[_fronts(labelled, defences)],
        lead_tables=[],
        warnings=unlike + doubts,
        tables=[lead, *[everything] * (len(worst) < len(rows))],
        tables_first=True,
    )


def _defences(sweeps: Sweeps) -> dict[str, str]:
    """What each sweep's row is called. One defence in two settings is two rows."""
    mixed = len({sweep.summary["setting"] for sweep in sweeps.values()}) > 1
    return {
        label: sweep.summary["defence_label"] + f", {sweep.summary['setting']}" * mixed
        for label, sweep in sweeps.items()
    }


def _mean_drop(sweep: Compared, unconfirmed: float) -> float:
    confirmation = sweep.summary["confirmation"]
    return confirmation["mean_drop"] if confirmation else unconfirmed


def _fronts(sweeps: Sweeps, defences: dict[str, str]) -> Chart:
    series = []
    for index, (label, sweep) in enumerate(sweeps.items()):
        tried = len(sweep.summary["defences_tried"])
        name = f"{label} ({f'{tried} defences' if tried > 1 else defences[label]})"
        series.append(series_of(name, feasible_front(sweep.board), *style(index)))
    floors = sorted({sweep.summary["accuracy_floor"] for sweep in sweeps.values()} - {None, 0})
    rules = {
        "floor" if len(floors) == 1 else f"floor {n}:": floor for n, floor in enumerate(floors, 1)
    }
    title = "Fronts of secrecy against destruction"
    note = "Each front is the luckiest points of one seed. Quote the table's drops."
    return Chart("fronts", title, X_LABEL, Y_LABEL, series, rules, note=note)


def _row(defence: str, label: str, summary: Summary) -> list[Any]:
    cells = {"defence": defence, "sweep": label, "trials": summary["trials"]["complete"]}
    best = summary["best"]
    cells |= {"search's best": best and best["drop"], "drop_direct": summary["drop_direct"]}
    if confirmed := summary["confirmation"]:
        cells |= {
            "confirmed drop": confirmed["mean_drop"],
            "95% interval": confirmed["ci95"] and "{:z.1f} to {:z.1f}".format(*confirmed["ci95"]),
            "net_drop": confirmed["mean_net_drop"],
            "feasible seeds": f"{confirmed['feasible']} of {len(confirmed['runs'])}",
            "worst seed": worst_seed(confirmed),
        }
    if price := summary["price"]:
        cells |= {
            "accuracy lost": price["accuracy_lost"],
            "false alarms, %": 100 * price["false_alarms"],
            "ms a round": 1000 * price["seconds_per_round"],
        }
    return [cells.get(column) for column in COLUMNS]


def _findings(by_defence: dict[str, list[Summary]]) -> Iterator[str]:
    """The defences by strength of evidence. A few seeds rarely settle a finer order."""
    groups: dict[str, list[str]] = {kind: [] for kind in SENTENCES}
    for defence, summaries in by_defence.items():
        found = [summary["confirmation"] for summary in summaries if summary["confirmation"]]
        if confirmed := [c["mean_drop"] for c in found if evidence(c) == "confirmed"]:
            groups["confirmed"].append(f"{defence}: {max(confirmed):.1f} points")
            continue
        if any(evidence(confirmation) == "inconclusive" for confirmation in found):
            drop, seed = max(c["mean_drop"] for c in found), max(map(worst_seed, found))
            groups["inconclusive"].append(f"{defence}: {drop:z.1f} points, worst seed {seed:z.1f}")
        elif found:
            groups["no effect"].append(defence)
        if direct := max(direct_drop(summary) or 0.0 for summary in summaries):
            groups["direct"].append(f"{defence}: {direct:.1f} points")
    if not groups["confirmed"]:
        yield "None of these sweeps has a confirmed drop."
    yield from (SENTENCES[kind].format("; ".join(names)) for kind, names in groups.items() if names)


def _unbroken(summaries: list[Summary]) -> Iterator[str]:
    searched, broken = set[str](), set[str]()
    for summary in summaries:
        if summary["best"] or any(w["code"] == "trigger_diverged" for w in summary["warnings"]):
            broken.update(summary["defences_tried"])
        elif summary["finished"]:
            searched.update(summary["defences_tried"])
    if unbroken := sorted(searched - broken):
        yield f"No feasible attack was found with defence {'; '.join(unbroken)}."


def _doubts(summary: Summary) -> Iterator[str]:
    """What could make a defence look better than it is."""
    if not (summary["finished"] and summary["confirmation"]):
        yield summary["verdict"]
    if failed := summary["trials"]["failed"]:
        yield f"{failed} trials failed, so the search was smaller than it was meant to be."
    if summary["table"] and (tried := len(summary["defences_tried"])) > 1:
        yield f"This grid has {tried} defences, and its row is only the winner's."
    codes = ("not_confirmed", "direct", *coverage.CODES)
    yield from (warning["message"] for warning in summary["warnings"] if warning["code"] in codes)
