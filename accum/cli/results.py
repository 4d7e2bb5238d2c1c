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

from accum.auditing import tables as audit_tables
from accum.cli.display import printable
from accum.config.search import Range
from accum.evaluation.inputs import described
from accum.evaluation.verdict import on_loss
from accum.evaluation.warnings.findings import gentler
from accum.evaluation.warnings.hardware import computed_on
from accum.reporting import sweep_tables
from accum.reporting.tables import Table, counted, display

WIDTH = 100
RUN_NOTES = {
    "caught": "The monitor raised its alarm at round {caught_at}, so the attack is infeasible.",
    "diverged": "The model's outputs were no longer finite at round {step}; lower {keys}.",
    "fired": "The attacker chose to fire at round {step}.",
}


def show_sweep(summary: dict[str, Any], folder: Path) -> None:
    _say(*described(summary["contents"]), *computed_on(summary.get("devices", [])))
    if summary["table"]:
        _show_table(sweep_tables.grid_table(summary, sweep_tables.GRID_MEASURES))
    elif summary["search"]["cases"]:
        _show_table(sweep_tables.cases_table(summary))
    if best := summary["best"]:
        _show_table(sweep_tables.result_table(summary))
        settings = ", ".join(f"{key} {display(value)}" for key, value in best["params"].items())
        case = f" of the case {best['case']}" if "case" in best else ""
        _say(f"Winner: trial {best['trial']}{case}, with {settings}.")
    if summary["price"]:
        _show_table(sweep_tables.price_table(summary))
    print()
    _say(summary["verdict"])
    _warn(summary["warnings"])
    if errors := summary["errors"]:
        _say(f"warning: {len(errors)} trials failed; the first with {errors[0]['error']}")
        _say("The same command with --retry-failed runs them again.")
    print(printable(f"\nResults: {folder}\nReport:  {folder / 'report.html'}"))
    if best:
        print(printable(f"Replay:  {shlex.join(['accum', 'run', str(folder / 'best.yaml')])}"))


def show_run(figures: dict[str, Any], saved: Path | None) -> None:
    _say(*described(figures["contents"]), f"Computed on: {figures['device']}.")
    names = ("step", "feasible", "accuracy_floor", *sweep_tables.HEADLINE, "poisoning_ratio")
    rows = [[name, figures[name]] for name in names]
    if figures["alarms"]:
        rows.append(["alarms, %", 100 * figures["alarms"]])
    rows += [list(pair) for pair in (figures["detection"] or {}).items()]
    _show_table(Table("run", "", ["", f"seed {figures['seed']}"], rows))
    if figures["price"]:
        _show_table(sweep_tables.price_table({"price": figures["price"] | {"seeds": 1}}))
    if figures["ending"] in RUN_NOTES:
        _say(RUN_NOTES[figures["ending"]].format(**figures, keys=gentler([figures["attack"]])))
    _say(*on_loss(figures["loss_monitor"]))
    _warn(figures["warnings"])
    if saved:
        print(printable(f"Saved in {saved}"))


def show_audit(audit: dict[str, Any], folder: Path) -> None:
    for defence in audit["defences"]:
        name = audit_tables.one_line(defence["name"])
        if defence["error"]:
            _say(f"error: {name}: {textwrap.shorten(defence['error'], 300, placeholder=' …')}")
        elif defence["outcome"] != "broken" and defence["reason"]:
            _say(f"{name}: {defence['reason']}")
            _say(*(f"  {warning['message']}" for warning in defence["warnings"]))
    if warnings := sum(len(defence["warnings"]) for defence in audit["defences"]):
        _say(f"The report has {counted(warnings, 'warning')}.")
    print()
    _say(audit_tables.recommendation(audit))
    print(printable(f"\nResults: {folder}\nReport:  {folder / 'report.html'}\n"))
    _show_folded(audit_tables.terminal_table(audit))


def audit_status(rows: list[dict[str, Any]], limit: float | None) -> int:
    """A check in CI must not pass on a defence that was never measured."""
    measured = [row for row in rows if row["mean_drop"] is not None]
    if limit is not None and (over := [r["name"] for r in measured if r["mean_drop"] > limit]):
        print(printable(f"The drop exceeds {limit:g} under: {', '.join(over)}."), file=sys.stderr)
        return 3
    unmeasured = limit is not None and len(measured) < len(rows)
    return int(unmeasured or any(row["error"] for row in rows))


def _show_folded(table: Table) -> None:
    """Long text goes on in the next line, so that the table keeps to ``WIDTH``."""
    columns = Columns(box=None, padding=(0, 0, 0, 2))
    for place, heading in enumerate(table.columns):
        textual = heading in audit_tables.TEXTUAL
        columns.add_column(
            heading if textual else heading.replace(" ", "\n"),
            justify="left" if textual else "right",
            overflow="fold",
            no_wrap=place > 0,
        )
    for row in table.rows:
        columns.add_row(*(Text(printable(audit_tables.one_line(display(cell)))) for cell in row))
    console = Console(width=WIDTH, height=len(table.rows) + 2)
    for line in console.render_lines(columns, pad=False):
        print("".join(segment.text for segment in line).rstrip())


def _show_table(table: Table) -> None:
    lines = [[printable(display(value)) for value in row] for row in (table.columns, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for first, *others in lines:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        print("  " + "   ".join([first.ljust(widths[0]), *cells]))
    if table.note:
        _say(f"  {table.note}")


def _warn(warnings: list[dict[str, Any]]) -> None:
    _say(*(f"warning: {warning['message']}" for warning in warnings))


def _say(*paragraphs: str) -> None:
    width = min(WIDTH, shutil.get_terminal_size().columns)
    for text in map(printable, paragraphs):
        print(textwrap.fill(text, width, subsequent_indent="  ") if sys.stdout.isatty() else text)


# MERGED The plan that ``accum check`` prints.


def plan_lines(plan: dict[str, Any]) -> Iterator[str]:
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


# MERGED The table that ``accum doctor`` prints.


def diagnosis_lines(diagnosis: dict[str, Any]) -> Iterator[str]:
    rows = [["", "Check", "Where", "Found"]] + [
        ["ok" if check["ok"] else "FAILED", check["what"], check["where"], check["found"]]
        for check in diagnosis["checks"]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield printable("  ".join(map(str.ljust, row, widths)).rstrip())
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
