"""Several sweeps on one page: which defence holds, and at what price."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from accum.config.space import BUDGET, extremes, why_unread
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import Confirmation, Summary, shown
from accum.evaluation.verdict import evidence, only_guesses, unbeaten_one_step
from accum.evaluation.warnings.fairness import unseen_examples
from accum.outcome import NEAR_ZERO
from accum.reporting import columns
from accum.reporting.charts import Chart, style
from accum.reporting.page import Page
from accum.reporting.pareto import (
    CONFIRMED,
    MINIMUM,
    confirmed_of,
    front_of,
    minimum_rules,
    pareto_labels,
    probes,
)
from accum.reporting.tables import Column, Table, cells, plural
from accum.store.folder import Folder
from accum.store.records import Manifest

HARM = (columns.CONFIRMED, columns.INTERVAL, columns.BROKEN_SEEDS)
DETAILS = (
    replace(columns.FIGURES["net_drop"], read="confirmation.mean_net_drop"),
    columns.FEASIBLE_SEEDS,
    columns.SEARCHED,
    columns.FIGURES["drop_direct"],
    columns.ACCURACY_LOST,
    columns.FALSE_ALARMS,
    columns.ROUND,
    columns.WORST_SEED,
    Column("trials", read="trials.complete"),
)
SENTENCES = {
    "confirmed": "A drop is confirmed with defence {}.",
    "inconclusive": "It is neither confirmed nor ruled out with defence {}.",
    "caught": "The monitor caught every fresh seed with defence {}.",
    "guesses": "The victim is near chance or the majority's share, so nothing is shown of {}.",
    "no effect": f"No feasible seed lost more than {NEAR_ZERO:g} points with defence {{}}.",
    "direct": "One poisoned step with no accumulation still works against {}.",
}
POWERS = ("attack.evade", "attack.outnumber", "attack.foresight", "attack.direct")


class Compared(NamedTuple):
    folder: Folder
    manifest: Manifest
    board: Leaderboard
    summary: Summary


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
    ways, explained = columns.other_ways(*(sweep.summary for sweep in sweeps))
    figures = [*HARM, *ways, *DETAILS]
    headings = [Column("defence"), Column("sweep"), *figures]
    rows = {
        label: [defences[label], label, *cells(figures, s.summary)] for label, s in labelled.items()
    }
    title = "Worst confirmed drop against each defence's price"
    note = "The drop is the mean over fresh seeds. An infeasible seed counts as 0." + explained
    tables = [Table("defences", title, headings, [rows[label] for label in worst], note)]
    if len(worst) < len(rows):
        tables.append(Table("sweeps", "All sweeps", headings, list(rows.values()), note))
    verdict = [*_findings(by_defence, labelled), *_unbroken([sweep.summary for sweep in sweeps])]
    if unlike := list(_mismatches(labelled)):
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
    mixed = len({sweep.summary.setting for sweep in sweeps.values()}) > 1
    form = "{defence_label}, {setting}" if mixed else "{defence_label}"
    return {label: form.format(**dict(sweep.summary)) for label, sweep in sweeps.items()}


def _mean_drop(sweep: Compared, unconfirmed: float) -> float:
    confirmation = sweep.summary.confirmation
    return confirmation.mean_drop if confirmation else unconfirmed


def _fronts(sweeps: Sweeps, defences: dict[str, str]) -> Chart:
    series = []
    for index, (label, sweep) in enumerate(sweeps.items()):
        name = _legend(label, sweep.summary, defences[label])
        if confirmed := sweep.summary.front:
            drawn = confirmed_of(name, confirmed, "disc", style(index)[1])
        else:
            drawn = front_of(f"{name}, not confirmed", probes(sweep.board), *style(index))
        series.append(replace(drawn, shape=index))
    minima = sorted({low for s in sweeps.values() if (low := s.summary.accuracy_floor)})
    rules, far = minimum_rules(minima, series)
    title = "Fronts of secrecy against destruction"
    note = " ".join([CONFIRMED.format("the")] * any(own.intervals for own in series) + far)
    each = zip(*(pareto_labels(sweep.manifest.config) for sweep in sweeps.values()), strict=True)
    x_label, y_label = (" / ".join(dict.fromkeys(labels)) for labels in each)
    return Chart("fronts", title, x_label, y_label, series, rules, note=note, for_paper=True)


def _legend(folder: str, summary: Summary, defence: str) -> str:
    """The folder and its defence, of which it takes only the settings if it is named after it."""
    if (tried := len(summary.defences_tried)) > 1:
        return f"{folder}: {tried} defences"
    settings = r" \(.*?\)"
    name = re.sub(settings, "", summary.defence_label)
    if not re.search(rf"(?<![a-z]){re.escape(name)}(?![a-z])", folder, re.IGNORECASE):
        return f"{folder}: {defence}"
    return folder + "".join(re.findall(rf"{settings}|, \w+$", defence))


def _findings(by_defence: dict[str, list[str]], sweeps: Sweeps) -> Iterator[str]:
    """The defences by strength of evidence. A few seeds rarely settle a finer order."""
    groups: dict[str, list[str]] = {kind: [] for kind in SENTENCES}
    for defence, labels in by_defence.items():
        summaries = [sweeps[label].summary for label in labels]
        if finding := _strongest_evidence(summaries):
            groups[finding[0]].append(defence + finding[1])
        if direct := _one_step(summaries):
            groups["direct"].append(f"{defence}: {direct}")
    if not groups["confirmed"]:
        yield "None of these sweeps has a confirmed drop."
    yield from (SENTENCES[kind].format("; ".join(names)) for kind, names in groups.items() if names)


def _one_step(summaries: list[Summary]) -> str:
    """What the one-step attack did to one defence, where the searched attack did no more."""
    parts = []
    if drop := max(unbeaten_one_step(summary) or 0.0 for summary in summaries):
        parts.append(f"{drop:.1f} points")
    if fresh := [c for s in summaries if (c := s.confirmation) and c.broken_by_one_step_only]:
        most = max(fresh, key=lambda c: c.broken_by_one_step_only)
        parts.append(f"{most.of_seeds(most.broken_by_one_step_only)} seeds broken by it alone")
    return ", ".join(parts)


def _strongest_evidence(summaries: list[Summary]) -> tuple[str, str] | None:
    """The kind and the figures of the strongest evidence in one defence's sweeps, which come
    with the worst first."""
    found: dict[str, list[Confirmation]] = {}
    for summary in summaries:
        confirmation = summary.confirmation
        if only_guesses(summary) and not (confirmation and confirmation.broken):
            found.setdefault("guesses", [])
        elif confirmation:
            found.setdefault(evidence(confirmation), []).append(confirmation)
    order = ("confirmed", "inconclusive", "no effect", "caught", "guesses")
    if (kind := next((kind for kind in order if kind in found), None)) is None:
        return None
    measured = [c for group in found.values() for c in group]
    if kind not in order[:2] and any(c.broken for c in measured):
        return None  # The searched attack failed, but the one-step attack did not.
    if kind not in order[:2] or not any(c.feasible for c in found[kind]):
        return kind, ""
    if kind == "confirmed":
        first = found[kind][0]
        return kind, f": {first.of_seeds(first.broken)} seeds broken, {first.mean_drop:.1f} points"
    most = max(measured, key=lambda c: c.broken)
    broken = most.of_seeds(most.broken)
    drop, seed = max(c.mean_drop for c in measured), max(c.worst_seed for c in measured)
    return kind, f": {broken} seeds broken, {drop:z.1f} points, worst seed {seed:z.1f}"


def _unbroken(summaries: list[Summary]) -> Iterator[str]:
    searched, broken = set[str](), set[str]()
    for summary in summaries:
        if summary.best or summary.warns_of("earlier_results"):
            broken.update(summary.defences_tried)
        elif summary.finished and not only_guesses(summary):
            searched.update(summary.defences_tried)
    if unbroken := sorted(searched - broken):
        yield f"No feasible attack was found with defence {'; '.join(unbroken)}."


def _doubts(summary: Summary) -> Iterator[str]:
    """What could make a defence look better than it is."""
    if not (summary.finished and summary.confirmation):
        yield summary.verdict
    if failed := summary.trials.failed:
        yield f"{plural(failed, 'trial')} failed, so the search was smaller than planned."
    if summary.table and (tried := len(summary.defences_tried)) > 1:
        yield f"This grid has {tried} defences, and its row is only the winner's."
    yield from (w.message for w in summary.warnings if w.overrates != "attack")


def _mismatches(sweeps: Sweeps) -> Iterator[str]:
    """Why these sweeps cannot be set side by side."""
    aspects = {label: _aspects(sweep) for label, sweep in sweeps.items()}
    for aspect in dict.fromkeys(aspect for found in aspects.values() for aspect in found):
        having = {label: found[aspect] for label, found in aspects.items() if aspect in found}
        if len({repr(values[1:]) for values in having.values()}) > 1:
            listed = "; ".join(f"{label}: {values[0]}" for label, values in having.items())
            yield f"The sweeps differ in {aspect} ({listed}), so their drops are not comparable."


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
        summary.model,
        None if model.factory else f"{model.norm} norm",
        f"width {model.width}" if model.width else None,
        trained,
    ]
    name = ", ".join(filter(None, details))
    data = f"{Path(config.data.source).name} {(prints['data'] or '')[:8]}"
    data += ", augmented" if config.data.augments else ""
    return {
        "data": (data, prints["data"], config.data.augments, config.data.mean, config.data.std),
        "model": (name, name, source, config.burn_in, config.victim),
        MINIMUM: (summary.accuracy_floor,) * 2,
        "setting": (summary.setting,) * 2,
    } | {key: (shown(value), value) for key, value in _threat_model(sweep.manifest).items()}


def _threat_model(manifest: Manifest) -> dict[str, Any]:
    """What the monitor sees and what the attacker may do; of a searched budget, the most."""
    config, variants = manifest.config, list(extremes(manifest.config))

    def tried(key: str) -> str:
        return ", ".join(sorted({shown(variant.get(key)) for variant in variants}))

    found = {
        "attack.strategy": ", ".join(sorted({variant.attack.source for variant in variants})),
        "data.stream": unseen_examples(config, manifest.contents),
        "search.harm": config.search.harm,
        "monitor.metric": config.monitor.metric,
        "harm.metric": config.harm.metric,
        "monitor.gamma": config.monitor.gamma,
        f"monitor.every of {config.attack.setting} rounds": config.monitor_every,
    }
    found |= {key: tried(key) for key in POWERS if not why_unread(config, key)}
    if not config.attack.online:
        return found | {f"federation.{key}": value for key, value in config.federation}
    return found | {key: max(variant.get(key) for variant in variants) for key in BUDGET}
