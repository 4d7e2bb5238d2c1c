"""An audit's report, figures and tables, from its ``audit.json`` alone."""

from typing import NamedTuple
from urllib.parse import quote

from accum.auditing.columns import COLUMNS, CONFIRMED, defences_table
from accum.auditing.heat_map import LONGEST_LABEL, attacks_table, heat_map, save_heat_map
from accum.auditing.outcome import BROKEN, HELD, STOPPED, UNDECIDED, Row, Verdict
from accum.auditing.summary import Audit
from accum.files import write_atomically
from accum.reporting import charts
from accum.reporting.charts import Chart, Mark, Series
from accum.reporting.drawing import save_chart
from accum.reporting.page import render, write_table
from accum.reporting.tables import display, one_line, plural
from accum.store.folder import AuditFolder


class Look(NamedTuple):
    """The shape is for those who cannot tell the colours apart."""

    colour: str
    mark: Mark
    sign: str


LOOKS: dict[Verdict, Look] = {
    BROKEN: Look(charts.VERMILION, "cross", "✖"),
    HELD: Look(charts.GREEN, "disc", "●"),
    UNDECIDED: Look("#6e7781", "diamond", "◆"),
    STOPPED: Look(charts.PURPLE, "square", "■"),
}
MARGIN = 0.06  # of an axis, on either side


def write_audit_report(folder: AuditFolder, audit: Audit) -> None:
    heat, plot = heat_map(audit), price_chart(audit)
    defences = defences_table(audit.defences, audit.harm)
    html = render(
        "audit.html",
        [plot] if plot.series else [],
        title=audit.name,
        audit=audit,
        facts=_facts(audit),
        heat=heat,
        plot=plot,
        room=(charts.WIDTH, charts.HEIGHT),
        left_out=[row.name for row in audit.defences if not _place(row)],
        table=defences,
        link=link,
        links=[*map(link, audit.defences)],
        confirmed=CONFIRMED,
        outcomes=LOOKS,
    )
    write_atomically(folder.path / "report.html", html)
    for table in (defences, attacks_table(audit)):
        write_table(table, folder.path)
    figures, kinds = folder.path / "figures", ("png", "pdf")
    save_heat_map(heat, *(figures / f"attacks.{kind}" for kind in kinds))
    paths = [figures / f"price.{kind}" for kind in kinds]
    if plot.series:
        save_chart(plot, *paths)
    else:
        for stale in paths:
            stale.unlink(missing_ok=True)


def link(row: Row) -> str | None:
    """The address of its sweep's report. A sweep that has not begun has none."""
    begun = row.seeds or any(case.trials for case in row.attacks.values())
    return f"./{quote(row.folder)}/report.html" if begun else None


def price_chart(audit: Audit) -> Chart:
    """It has no series until some defence has both a price and a confirmed drop."""
    series = []
    for outcome, look in LOOKS.items():
        if rows := [row for row in audit.defences if row.outcome == outcome and _place(row)]:
            x, y = zip(*map(_place, rows), strict=True)
            series.append(
                Series(
                    outcome, [*x], [*y], look.mark, look.colour,
                    hover=[*map(_hover, rows)],
                    intervals=[row.ci95 for row in rows],
                    names=[one_line(row.name, LONGEST_LABEL) for row in rows],
                    links=[*map(link, rows)],
                )
            )  # fmt: skip
    drops = [y for own in series for y in own.y]
    drops += (end for own in series for ends in own.intervals for end in ends or ())
    return Chart(
        "price",
        "Worst confirmed drop against price",
        "price: accuracy lost on a clean stream (points)",
        "worst confirmed drop (points), with its 95% interval",
        series,
        y_rules={"harm": audit.harm},
        x_range=_room_for([0, 1, *(x for own in series for x in own.x)]),
        y_range=_room_for([0, 100, *drops]),
    )


def _place(row: Row) -> tuple[float, ...]:
    """Its price and its drop; empty if it lacks either."""
    price = 0.0 if row.name == "none" else row.price.accuracy_lost if row.price else None
    return () if price is None or row.mean_drop is None else (price, row.mean_drop)


def _hover(row: Row) -> list[str]:
    values = {column.key: column.rounded(row) for column in COLUMNS}
    return [f"{key}: {display(value)}" for key, value in values.items() if value is not None]


def _room_for(values: list[float]) -> tuple[float, float]:
    low, high = min(values), max(values)
    return low - MARGIN * (high - low), high + MARGIN * (high - low)


def _facts(audit: Audit) -> list[str]:
    facts = [f"{audit.setting} learning", audit.data, audit.model]
    if audit.clients is not None:
        facts.append(f"{audit.malicious} of {plural(audit.clients, 'client')} malicious")
    for value, form in (
        (audit.epsilon, "ε {:.3g}"),
        (audit.accuracy_clean, "clean accuracy {:.1f}%"),
        (audit.accuracy_floor, "floor {:.1f}%"),
    ):
        if value is not None:
            facts.append(form.format(value))
    return facts
