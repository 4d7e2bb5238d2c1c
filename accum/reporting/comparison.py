"""Several sweeps on one page: which defence holds, and at what price."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from accum.evaluation.summary import Summary
from accum.evaluation.verdict import (
    direct_drop,
    evidence,
    interval_text,
    only_guesses,
    seeds_text,
    worst_seed,
)
from accum.outcome import NEAR_ZERO
from accum.reporting.charts import Chart, style
from accum.reporting.comparability import Compared, mismatches
from accum.reporting.page import Page
from accum.reporting.pareto import X_LABEL, Y_LABEL, front_of, probes
from accum.reporting.tables import Table, counted

COLUMNS = [
    "defence", "sweep", "confirmed drop", "95% interval", "broken seeds", "net_drop",
    "feasible seeds", "search's best", "drop_direct", "accuracy lost", "false alarms, %",
    "ms a round", "worst seed", "trials",
]  # fmt: skip
SENTENCES = {
    "confirmed": "A drop is confirmed with defence {}.",
    "inconclusive": "It is neither confirmed nor ruled out with defence {}.",
    "caught": "The monitor caught every fresh seed with defence {}.",
    "guesses": "The victim is near chance or the majority's share, so nothing is shown of {}.",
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
    # Each defence's sweeps, the worst first. One without a confirmation comes last.
    by_defence: dict[str, list[str]] = {}
    for label in sorted(labelled, key=lambda label: -_mean_drop(labelled[label], -math.inf)):
        by_defence.setdefault(defences[label], []).append(label)
    worst = sorted(
        (labels[0] for labels in by_defence.values()),
        key=lambda label: _mean_drop(labelled[label], math.inf),
    )
    rows = {label: _row(defences[label], label, s.summary) for label, s in labelled.items()}
    title = "Worst confirmed drop against each defence's price"
    note = "The drop is the mean over fresh seeds. An infeasible seed counts as 0."
    tables = [Table("defences", title, COLUMNS, [rows[label] for label in worst], note)]
    if len(worst) < len(rows):
        tables.append(Table("sweeps", "All sweeps", COLUMNS, list(rows.values())))
    verdict = [*_findings(by_defence, labelled), *_unbroken([sweep.summary for sweep in sweeps])]
    if unlike := list(mismatches(labelled)):
        verdict.append("The sweeps differ in their set-up; see below.")
    doubts = [f"{label}: {doubt}" for label, s in labelled.items() for doubt in _doubts(s.summary)]
    return Page(
        title="comparison",
        subtitle=f"{len(sweeps)} sweeps",
        verdict=" ".join(verdict),
        lead_charts=[_fronts(labelled, defences)],
        lead_tables=[],
        warnings=unlike + doubts,
        tables=tables,
        tables_first=True,
    )


def _defences(sweeps: Sweeps) -> dict[str, str]:
    """What each sweep's row is called. One defence in two settings is two rows."""
    mixed = len({sweep.summary["setting"] for sweep in sweeps.values()}) > 1
    form = "{defence_label}, {setting}" if mixed else "{defence_label}"
    return {label: form.format(**sweep.summary) for label, sweep in sweeps.items()}


def _mean_drop(sweep: Compared, unconfirmed: float) -> float:
    confirmation = sweep.summary["confirmation"]
    return confirmation["mean_drop"] if confirmation else unconfirmed


def _fronts(sweeps: Sweeps, defences: dict[str, str]) -> Chart:
    series = []
    for index, (label, sweep) in enumerate(sweeps.items()):
        tried = len(sweep.summary["defences_tried"])
        name = f"{label} ({f'{tried} defences' if tried > 1 else defences[label]})"
        series.append(front_of(name, probes(sweep.board), *style(index)))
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
            "95% interval": interval_text(confirmed),
            "broken seeds": seeds_text(confirmed, "broken"),
            "net_drop": confirmed["mean_net_drop"],
            "feasible seeds": seeds_text(confirmed, "feasible"),
            "worst seed": worst_seed(confirmed) if confirmed["feasible"] else None,
        }
    if price := summary["price"]:
        cells |= {
            "accuracy lost": price["accuracy_lost"],
            "false alarms, %": 100 * price["false_alarms"],
            "ms a round": 1000 * price["seconds_per_round"],
        }
    return [cells.get(column) for column in COLUMNS]


def _findings(by_defence: dict[str, list[str]], sweeps: Sweeps) -> Iterator[str]:
    """The defences by strength of evidence. A few seeds rarely settle a finer order."""
    groups: dict[str, list[str]] = {kind: [] for kind in SENTENCES}
    for defence, labels in by_defence.items():
        summaries = [sweeps[label].summary for label in labels]
        if finding := _strongest_evidence(summaries):
            groups[finding[0]].append(defence + finding[1])
        if direct := max(direct_drop(summary) or 0.0 for summary in summaries):
            groups["direct"].append(f"{defence}: {direct:.1f} points")
    if not groups["confirmed"]:
        yield "None of these sweeps has a confirmed drop."
    yield from (SENTENCES[kind].format("; ".join(names)) for kind, names in groups.items() if names)


def _strongest_evidence(summaries: list[Summary]) -> tuple[str, str] | None:
    """Its kind and its figures, from one defence's sweeps, the worst first."""
    found: dict[str, list[Summary]] = {}
    for summary in summaries:
        confirmation = summary["confirmation"]
        if only_guesses(summary) and not (confirmation and confirmation["broken"]):
            found.setdefault("guesses", [])
        elif confirmation:
            found.setdefault(evidence(confirmation), []).append(confirmation)
    order = ("confirmed", "inconclusive", "no effect", "caught", "guesses")
    if (kind := next((kind for kind in order if kind in found), None)) is None:
        return None
    if kind not in order[:2] or not any(c["feasible"] for c in found[kind]):
        return kind, ""
    first = found[kind][0]
    if kind == "confirmed":
        return (
            kind,
            f": {seeds_text(first, 'broken')} seeds broken, {first['mean_drop']:.1f} points",
        )
    measured = [c for group in found.values() for c in group]
    broken = seeds_text(max(measured, key=lambda c: c["broken"]), "broken")
    drop, seed = max(c["mean_drop"] for c in measured), max(map(worst_seed, measured))
    return kind, f": {broken} seeds broken, {drop:z.1f} points, worst seed {seed:z.1f}"


def _unbroken(summaries: list[Summary]) -> Iterator[str]:
    searched, broken = set[str](), set[str]()
    for summary in summaries:
        if summary["best"] or any(w["code"] == "trigger_diverged" for w in summary["warnings"]):
            broken.update(summary["defences_tried"])
        elif summary["finished"] and not only_guesses(summary):
            searched.update(summary["defences_tried"])
    if unbroken := sorted(searched - broken):
        yield f"No feasible attack was found with defence {'; '.join(unbroken)}."


def _doubts(summary: Summary) -> Iterator[str]:
    """What could make a defence look better than it is."""
    if not (summary["finished"] and summary["confirmation"]):
        yield summary["verdict"]
    if failed := summary["trials"]["failed"]:
        yield f"{counted(failed, 'trial')} failed, so the search was smaller than planned."
    if summary["table"] and (tried := len(summary["defences_tried"])) > 1:
        yield f"This grid has {tried} defences, and its row is only the winner's."
    yield from (w["message"] for w in summary["warnings"] if w["overrates"] != "attack")
