"""An audit's report, figures and tables, from its ``audit.json`` alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from accum.auditing.columns import (
    COLUMNS,
    CONFIRMED,
    STAR,
    WHO,
    attackers_table,
    confirmed_harm,
    defences_table,
    evidence,
    mark_of,
)
from accum.auditing.rows import BROKEN, CERTIFIED, HELD, STOPPED, UNDECIDED, Row, Verdict
from accum.auditing.summary import Audit
from accum.evaluation.procedure.rivals import ONE_STEP
from accum.files import write_atomically
from accum.reporting import charts
from accum.reporting.charts import Chart, Mark, Series, new_figure, save_chart, save_figure
from accum.reporting.columns import ACCURACY_LOST
from accum.reporting.page import render, write_table
from accum.reporting.tables import Column, Table, display, one_line, plural
from accum.store.folder import AuditFolder

FALLEN, NOT_RUN, CAUGHT, NOT_APPLICABLE = (
    "not run, already fallen", "not run", "always caught", "does not apply",
)  # fmt: skip
INK, WHITE, QUIET = "#1b1f24", "#ffffff", "#57606a"
HARMLESS = "#dcebf7"
HARMFUL = (("#fdd49e", INK), ("#f4884f", INK), ("#a51414", WHITE))
NO_DROP = {
    CAUGHT: ("#d3efe3", "No trial reached a trigger without an alarm."),
    FALLEN: ("#f4f6f8", "Not run: another attack had already done the harm."),
    NOT_RUN: ("#f4f6f8", "Not run: the audit did not get this far."),
    NOT_APPLICABLE: (WHITE, "The attack is not meant for this defence."),
}
PRICE_NOTE = "The price is measured on a clean stream, against no defence."
LONGEST_LABEL = 32
MARGIN = 0.06  # of an axis of the price plot, on either side


@dataclass(frozen=True)
class Cell:
    text: str
    colour: str
    ink: str
    hover: str = ""


@dataclass(frozen=True)
class HeatMap:
    """Each attack against each defence. It is a table with colours and words, so no ``Chart``."""

    attacks: list[str]
    rows: list[tuple[Row, list[Cell]]]
    scale: list[Cell]


class Look(NamedTuple):
    """How an outcome is drawn. The shape helps those who cannot tell the colours apart."""

    colour: str
    mark: Mark
    sign: str


LOOKS: dict[Verdict, Look] = {
    BROKEN: Look(charts.VERMILION, "cross", "✖"),
    HELD: Look(charts.GREEN, "disc", "●"),
    UNDECIDED: Look("#6e7781", "diamond", "◆"),
    STOPPED: Look(charts.PURPLE, "square", "■"),
    CERTIFIED: Look(charts.BLUE, "star", "★"),
}


def write_audit_report(folder: AuditFolder, audit: Audit) -> None:
    heat, plot, shown = heat_map(audit), price_chart(audit), telling_break(audit)
    cliff, slices = cliff_chart(shown), slices_chart(audit)
    attackers = attackers_table(audit.defences, audit.harm)
    html = render(
        "audit.html",
        [chart for chart in (cliff, slices, plot) if chart.series],
        title=audit.name,
        audit=audit,
        facts=_facts(audit),
        heat=heat,
        plot=plot,
        cliff=cliff,
        slices=slices,
        shown=shown,
        evidence=evidence,
        who=WHO,
        room=(charts.WIDTH, charts.HEIGHT),
        left_out=[row.title for row in audit.lines if not _place(row)],
        earlier=[row.name for row in audit.defences if row.attack_set < audit.attack_set.version],
        tables=halves(attackers),
        link=link,
        links=[*map(link, audit.lines)],
        confirmed=CONFIRMED,
        confirmed_harm=confirmed_harm,
        outcomes=LOOKS,
    )
    write_atomically(folder.path / "report.html", html)
    for table in (defences_table(audit.defences, audit.harm), attackers, attacks_table(audit)):
        write_table(table, folder.path)
    figures, kinds = folder.path / "figures", ("png", "pdf")
    save_heat_map(heat, *(figures / f"attacks.{kind}" for kind in kinds))
    for chart in (cliff, slices, plot):
        paths = [figures / f"{chart.name}.{kind}" for kind in kinds]
        if chart.series:
            save_chart(chart, *paths)
        else:
            for stale in paths:
                stale.unlink(missing_ok=True)


def halves(table: Table) -> list[Table]:
    """The harm and the price, since together they are wider than a laptop's screen."""
    cut = table.keys.index(ACCURACY_LOST.key)

    def part(name: str, title: str, places: list[int], note: str = "") -> Table:
        rows = [[row[place] for place in places] for row in table.rows]
        return Table(name, title, [table.columns[place] for place in places], rows, note)

    return [
        part("harm", "The harm", [*range(cut)], table.note),
        part("price", "The price", [0, 1, *range(cut, len(table.columns))], PRICE_NOTE),
    ]


def telling_break(audit: Audit) -> Row | None:
    """That of a defence rather than of none, by a participant rather than by an insider, and in one
    step rather than in several."""

    def rank(row: Row) -> tuple[float, ...]:
        primed = row.attack != ONE_STEP
        return primed, row.attacker != "full", not row.fell_between_readings, row.harm or 0.0

    return max((line for line in audit.lines if line.example), key=rank, default=None)


def cliff_chart(row: Row | None) -> Chart:
    series, rules = [], {}
    if row and (run := row.example):
        by_step, rules = dict(zip(run.steps, run.accuracy, strict=True)), {"minimum": run.floor}
        series = [
            Series("the model", run.steps, run.accuracy, "line", charts.VERMILION),
            Series("what the monitor reads", run.read, [*map(by_step.get, run.read)], "disc", INK),
        ]
    return Chart(
        "break",
        "One break, round by round",
        "round",
        "accuracy (%)",
        series,
        y_rules=rules,
        y_range=(0, 103),
    )


def slices_chart(audit: Audit) -> Chart:
    found = [(row, row.worst_slice) for row in reversed(audit.lines) if row.worst_slice]
    names = [f"{one_line(row.title, 20)}: {one_line(part.metric, 20)}" for row, part in found]
    series = [
        Series("after burn-in", [part.before for _, part in found], names, "disc", charts.BLUE),
        Series("after the attack", [p.after for _, p in found], names, "cross", charts.VERMILION),
    ]
    title = "The class or group that lost most"
    return Chart("slices", title, "mean score (%)", "", series * bool(found), x_range=(-3, 103))


def link(row: Row) -> str | None:
    """The address of its sweep's report. A sweep that has not begun has none."""
    begun = row.seeds or any(case.trials for case in row.attacks.values())
    return f"./{quote(row.folder)}/report.html" if begun else None


def price_chart(audit: Audit) -> Chart:
    """It has no series until some defence has both a price and a confirmed drop."""
    series = []
    for outcome, look in LOOKS.items():
        if rows := [row for row in audit.lines if row.outcome == outcome and _place(row)]:
            x, y = zip(*map(_place, rows), strict=True)
            series.append(
                Series(
                    outcome, [*x], [*y], look.mark, look.colour,
                    hover=[*map(_hover, rows)],
                    intervals=[None if mark_of(row) else row.ci95 for row in rows],
                    names=[*map(_label, rows)],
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
    """The row's price and drop, or nothing if it lacks either."""
    price = 0.0 if row.name == "none" else row.price.accuracy_lost if row.price else None
    return () if price is None or row.harm is None else (price, row.harm)


def _label(row: Row) -> str:
    return one_line(row.title, LONGEST_LABEL) + mark_of(row)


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
        (audit.accuracy_floor, "monitor's minimum {:.1f}%"),
    ):
        if value is not None:
            facts.append(form.format(value))
    return facts


def searched(defence: Row, attack: str, harm: float) -> float | str:
    """The search's best drop, or why there is none."""
    attacks = defence.attacks
    if attack not in attacks:
        return NOT_APPLICABLE if attacks else NOT_RUN
    if fall := attacks[attack].fall:
        return f"{fall:.1f}{STAR}"
    if attacks[attack].trials:
        drop = attacks[attack].drop
        return CAUGHT if drop is None else round(drop, 1) + 0.0
    # An audit that was stopped, or whose sweep failed, also leaves attacks without a trial.
    harmed = any((other.fall or other.drop or 0.0) >= harm for other in attacks.values())
    return FALLEN if harmed or defence.outcome == BROKEN else NOT_RUN


def attacks_table(audit: Audit) -> Table:
    attacks = audit.attack_set.attacks
    rows = [
        [
            defence.title,
            *(searched(defence, attack, audit.harm) for attack in attacks),
            confirmed_harm(defence),
            defence.outcome,
        ]
        for defence in audit.lines
    ]
    columns = [Column("defence"), *map(Column, attacks), CONFIRMED, Column("outcome")]
    return Table("attacks", "Attacks against defences", columns, rows)


def heat_map(audit: Audit) -> HeatMap:
    """It leaves out the attacks that no defence has needed, unless none has run yet."""
    ran = {name for row in audit.lines for name, case in row.attacks.items() if case.trials}
    attacks = [name for name in audit.attack_set.attacks if name in ran or not ran]
    harm = audit.harm
    edges = [harm + (100 - harm) * step / len(HARMFUL) for step in range(len(HARMFUL))]
    scale = [Cell(f"under {harm:g}", HARMLESS, INK)]
    scale += [Cell(f"from {edge:.3g}", *shade) for edge, shade in zip(edges, HARMFUL, strict=True)]

    def cell(defence: Row, attack: str) -> Cell:
        found = searched(defence, attack, harm)
        if isinstance(found, str) and found in NO_DROP:
            colour, meaning = NO_DROP[found]
            return Cell(found if found == CAUGHT else "", colour, QUIET, meaning)
        own = defence.attacks[attack]
        shade = scale[sum((own.fall or own.drop or 0.0) >= edge for edge in edges)]
        hover = f"The best of {plural(own.trials, 'trial')} on one seed; not confirmed."
        return Cell(display(found), shade.colour, shade.ink, hover)

    rows = [(own, [cell(own, attack) for attack in attacks]) for own in audit.lines]
    return HeatMap(attacks, rows, scale)


def save_heat_map(heat: HeatMap, *paths: Path) -> None:
    """A cell is one unit wide and high. The saved figure grows to hold the text around them."""
    across, down = len(heat.attacks), len(heat.rows)
    figure = new_figure(0.8 * across, 0.33 * down)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, across), ylim=(down, 0))
    axes.set_axis_off()

    def write(x: float, y: float, text: str, align: str = "center", **style: Any) -> None:
        usual: dict[str, Any] = {"size": 8, "color": INK, "va": "center"}
        # Matplotlib would read what lies between two dollar signs as mathematics.
        axes.text(x, y, text, ha=align, parse_math=False, **usual | style)

    for column, attack in enumerate(heat.attacks):
        write(column + 0.5, -0.55, one_line(attack, 24).replace("-", "-\n", len(attack) > 11))
    write(across + 0.55, -0.55, "confirmed\ndrop", weight="bold")
    write(across + 1.2, -0.55, "outcome", "left", weight="bold")
    for row, (defence, cells) in enumerate(heat.rows):
        y = row + 0.5
        write(-0.1, y, one_line(defence.title, LONGEST_LABEL), "right")
        for column, cell in enumerate(cells):
            axes.barh(y, 1, 1, column, color=cell.colour, edgecolor="white", linewidth=1.5)
            size = 6.5 if cell.ink == QUIET else 8
            write(column + 0.5, y, cell.text.replace(" ", "\n"), color=cell.ink, size=size)
        write(across + 0.8, y, display(confirmed_harm(defence)), "right", weight="bold")
        write(across + 1.2, y, defence.outcome, "left")
    axes.legend(
        [axes.barh(0, 0, color=shade.colour) for shade in heat.scale],
        [shade.text for shade in heat.scale],
        title="Cells: the search's best drop on one seed (points), not confirmed"
        f"\n{STAR} between two readings of the monitor, or in one class or group",
        loc="upper left",
        bbox_to_anchor=(0, 0),
        alignment="left",
        ncols=len(heat.scale),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    save_figure(figure, *paths, bbox_inches="tight")
