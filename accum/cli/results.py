"""Results on standard output."""

import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table as Columns
from rich.text import Text

from accum.auditing.columns import terminal_table
from accum.auditing.rows import BROKEN, CERTIFIED, Row
from accum.auditing.summary import Audit
from accum.config.search import Range
from accum.evaluation.floors import floors_of, on_floors
from accum.evaluation.records import Finding, RunSummary, Summary
from accum.evaluation.verdict import gentler, on_loss, on_metrics
from accum.evaluation.warnings.validity import by_importance
from accum.progress import printable
from accum.reporting import sweep_tables
from accum.reporting.tables import Column, Table, display, one_line, plural

WIDTH, UNLIMITED = 100, 10_000  # columns of the terminal
MOST_WARNINGS, MOST_SLICES = 3, 4
RUN_NOTES = {
    "caught": "The monitor raised its alarm at round {caught_at}, so the attack is infeasible.",
    "diverged": "The model's outputs were no longer finite at round {step}; lower {keys}.",
    "fired": "The attacker chose to fire at round {step}.",
}


def show_sweep(summary: Summary, folder: Path) -> None:
    _say(*sweep_tables.what_was_read(summary.contents), *sweep_tables.computed_on(summary.devices))
    if summary.table:
        _show_table(sweep_tables.grid_table(summary.table, brief=True))
    elif summary.search.cases:
        _show_table(sweep_tables.cases_table(summary))
    if best := summary.best:
        _show_table(sweep_tables.result_table(summary))
        settings = ", ".join(f"{key} {display(value)}" for key, value in best.params.items())
        case = f" of the case {best.case}" if best.case else ""
        _say(f"Winner: trial {best.trial}{case}, with {settings}.")
    if summary.front[1:]:
        _show_table(sweep_tables.front_table(summary.front))
    if summary.slices:
        _show_table(sweep_tables.slices_table(summary.slices, MOST_SLICES))
    if summary.price:
        _show_table(sweep_tables.price_table(summary))
    print()
    _say(summary.verdict)
    _warn(summary.warnings, "The report and summary.json have")
    if errors := summary.errors:
        _say(f"warning: {len(errors)} trials failed; the first with {errors[0].error}")
        _say("The same command with --retry-failed runs them again.")
    print(printable(f"\nResults: {folder}\nReport:  {folder / 'report.html'}"))
    if best:
        print(printable(f"Replay:  {shlex.join(['accum', 'run', str(folder / 'best.yaml')])}"))


def show_run(run: RunSummary, saved: Path | None) -> None:
    _say(*sweep_tables.what_was_read(run.contents), f"Computed on: {run.device}.")
    _show_table(sweep_tables.run_table(run))
    _show_table(sweep_tables.slices_table(run.slices, MOST_SLICES))
    _say(*on_metrics(run.monitor_metric, run.harm_metric))
    if run.price:
        _show_table(sweep_tables.price_table(run))
    if run.ending in RUN_NOTES:
        _say(RUN_NOTES[run.ending].format(**dict(run), keys=gentler([run.attack])))
    _say(*on_loss(run.loss_monitor), *on_floors(floors_of([run.guard]), run.price))
    _warn(run.warnings, "The same command with --json prints")
    if saved:
        print(printable(f"Saved in {saved}"))


def show_audit(audit: Audit, folder: Path) -> None:
    control = [audit.control] if audit.control and audit.control not in audit.defences else []
    lines = [line for row in [*control, *audit.defences] for line in row.lines]
    for line in lines:
        name = one_line(line.title)
        if line.error:
            _say(f"error: {name}: {textwrap.shorten(line.error, 300, placeholder=' …')}")
        elif line.outcome != BROKEN and line.reason:
            _say(f"{name}: {line.reason}")
            _say(*(f"  {warning.message}" for warning in line.warnings))
        elif line.early_warning and line.name.lower() != "none":
            _say(f"{name}: {line.early_warning.sentence}")
    if warnings := sum(len(line.warnings) for line in audit.lines):
        _say(f"The report has {plural(warnings, 'warning')}.")
    print()
    _say(audit.recommendation)
    print(printable(f"\nResults: {folder}\nReport:  {folder / 'report.html'}\n"))
    table = terminal_table(audit.defences, audit.harm)
    print(*_lines(table, folded=True), *filter(None, [table.note]), sep="\n")


def audit_status(rows: list[Row], limit: float | None, control: Row | None = None) -> int:
    """A check in CI must not pass on a defence that was never measured, or by attacks that were
    cut short or that break nothing."""
    lines, controls = [line for row in rows for line in row.lines], control.lines if control else []
    if limit is None:
        return int(any(line.error for line in [*lines, *controls]))
    if over := [line.title for line in lines if line.worst_mean > limit]:
        print(printable(f"The drop exceeds {limit:g} under: {', '.join(over)}."), file=sys.stderr)
        return 3
    if any(line.outcome != BROKEN for line in controls):
        print("--fail-above cannot pass: the attacks broke no undefended victim.", file=sys.stderr)
        return 1
    if open_ := [line.title for line in lines if _is_open(line, limit)]:
        print(printable(f"The drop is not yet known under: {', '.join(open_)}."), file=sys.stderr)
    return int(bool(open_))


def _is_open(row: Row, limit: float) -> bool:
    """The attacks on a certified defence are not run to their end, so only its proof counts."""
    unproven = row.outcome == CERTIFIED and row.guard is not None and row.guard.allowance > limit
    refuted = row.guard and row.guard.refuted
    return bool(row.mean_drop is None or row.error or row.cut_short or unproven or refuted)


def _lines(table: Table, folded: bool = False) -> Iterator[str]:
    """``folded`` keeps to ``WIDTH``: headings take two lines, and long names go on in the next."""
    drawn = Columns(box=None, padding=(0, 0, 0, 2))
    for place, column in enumerate(table.columns):
        is_text, heading = column.text or place == 0, printable(column.key)
        drawn.add_column(
            Text(heading.replace(" ", "\n") if folded and not is_text else heading),
            justify="left" if is_text else "right",
            overflow="fold",
            no_wrap=place > 0,
        )
    for row in table.rows:
        drawn.add_row(*(Text(printable(one_line(display(cell)))) for cell in row))
    console = Console(width=WIDTH if folded else UNLIMITED, height=len(table.rows) + 2)
    for line in console.render_lines(drawn, pad=False):
        yield "".join(segment.text for segment in line).rstrip()


def _show_table(table: Table) -> None:
    print("", *_lines(table), sep="\n")
    if table.note:
        _say(f"  {table.note}")


def _warn(warnings: list[Finding], where: str) -> None:
    ranked = by_importance(warnings)
    _say(*(f"warning: {warning.message}" for warning in ranked[:MOST_WARNINGS]))
    if rest := [warning.code for warning in ranked[MOST_WARNINGS:]]:
        _say(f"{where} {plural(len(rest), 'more warning')}: {', '.join(rest)}.")


def _say(*paragraphs: str) -> None:
    width = min(WIDTH, shutil.get_terminal_size().columns)
    for text in map(printable, paragraphs):
        print(textwrap.fill(text, width, subsequent_indent="  ") if sys.stdout.isatty() else text)


def plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    """What ``accum check`` prints."""
    yield f"{plan['name']} is valid."
    for name, value in plan.items():
        if name == "space":
            entries = _space(value)
        elif name == "cases":
            entries = [line for case in value for line in _case(case, plan["case_settings"][case])]
        elif name == "case_settings":
            entries = []
        elif name == "unread":
            entries = value
        else:
            entries = [str(value)] if name != "name" and (value or name == "seed") else []
        for index, entry in enumerate(entries):
            yield f"  {'' if index else name:<10} {entry}"
    yield "The data, the model and the checkpoint were not opened; `accum run` tries them."


def _case(name: str, settings: dict[str, Any]) -> list[str]:
    fixed = [f"{key} {_dimension([value])}" for key, value in settings.items() if key != "space"]
    head = f"{name}: {', '.join(fixed)}" if fixed else name
    return [head, *(f"  {line}" for line in _space(settings["space"]))]


def _space(space: dict[str, Any]) -> list[str]:
    return [f"{key}: {_dimension(dimension)}" for key, dimension in space.items()]


def _dimension(dimension: Any) -> str:
    if isinstance(dimension, list):
        return ", ".join(
            f"{value:.4g}" if isinstance(value, float) else str(value) for value in dimension
        )
    return str(Range(**dimension))


def diagnosis_lines(diagnosis: dict[str, Any]) -> Iterator[str]:
    """What ``accum doctor`` prints."""
    columns = [Column(key, text=True) for key in ("", "Check", "Where", "Found")]
    rows = [
        ["ok" if check["ok"] else "FAILED", check["what"], check["where"], check["found"]]
        for check in diagnosis["checks"]
    ]
    yield from (line.removeprefix("  ") for line in _lines(Table("checks", "", columns, rows)))
    yield ""
    places: dict[str, list[str]] = {}
    for check in diagnosis["checks"]:
        if check["remedy"]:
            places.setdefault(check["remedy"], []).append(check["where"])
    for remedy, names in places.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        yield printable(f"{names[0]}{others}: {remedy}")
    if diagnosis["ok"]:
        yield "Everything that was checked works."
