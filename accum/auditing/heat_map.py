"""Each attack against each defence. It is a table with colours and words, and so no ``Chart``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from accum.auditing.columns import CONFIRMED
from accum.auditing.outcome import BROKEN, Row
from accum.auditing.summary import Audit
from accum.reporting.drawing import new_figure, save_figure
from accum.reporting.tables import Column, Table, display, one_line, plural

FALLEN, NOT_RUN, CAUGHT, NOT_APPLICABLE = (
    "not run, already fallen", "not run", "always caught", "does not apply",
)  # fmt: skip
INK, WHITE, QUIET = "#1b1f24", "#ffffff", "#57606a"
HARMLESS = "#dcebf7"
HARMFUL = (("#fdd49e", INK), ("#f4884f", INK), ("#a51414", WHITE))
NO_DROP = {
    CAUGHT: ("#d3efe3", "No trial reached a trigger without an alarm."),
    FALLEN: ("#e4e6e9", "Another attack had already done the harm."),
    NOT_RUN: ("#f4f6f8", "The audit did not get this far."),
    NOT_APPLICABLE: (WHITE, "The attack is not meant for this defence."),
}
LONGEST_LABEL = 32


@dataclass(frozen=True)
class Cell:
    text: str
    colour: str
    ink: str
    hover: str = ""


@dataclass(frozen=True)
class HeatMap:
    attacks: list[str]
    rows: list[tuple[Row, list[Cell]]]
    scale: list[Cell]


def searched(defence: Row, attack: str, harm: float) -> float | str:
    """The search's best drop, or why there is none."""
    attacks = defence.attacks
    if attack not in attacks:
        return NOT_APPLICABLE if attacks else NOT_RUN
    if attacks[attack].trials:
        drop = attacks[attack].drop
        return CAUGHT if drop is None else round(drop, 1) + 0.0
    # An audit that was stopped, or whose sweep failed, also leaves attacks without a trial.
    harmed = any((other.drop or 0.0) >= harm for other in attacks.values())
    return FALLEN if harmed or defence.outcome == BROKEN else NOT_RUN


def attacks_table(audit: Audit) -> Table:
    attacks = audit.attack_set.attacks
    rows = [
        [
            defence.name,
            *(searched(defence, attack, audit.harm) for attack in attacks),
            CONFIRMED.rounded(defence),
            defence.outcome,
        ]
        for defence in audit.defences
    ]
    columns = [Column("defence"), *map(Column, attacks), CONFIRMED, Column("outcome")]
    return Table("attacks", "Attacks against defences", columns, rows)


def heat_map(audit: Audit) -> HeatMap:
    attacks, harm = audit.attack_set.attacks, audit.harm
    edges = [harm + (100 - harm) * step / len(HARMFUL) for step in range(len(HARMFUL))]
    scale = [Cell(f"under {harm:g}", HARMLESS, INK)]
    scale += [Cell(f"from {edge:.3g}", *shade) for edge, shade in zip(edges, HARMFUL, strict=True)]

    def cell(defence: Row, attack: str) -> Cell:
        found = searched(defence, attack, harm)
        if isinstance(found, str):
            return Cell(found, NO_DROP[found][0], QUIET, NO_DROP[found][1])
        own = defence.attacks[attack]
        shade = scale[sum((own.drop or 0.0) >= edge for edge in edges)]
        hover = f"The best of {plural(own.trials, 'trial')} on one seed; not confirmed."
        return Cell(display(found), shade.colour, shade.ink, hover)

    rows = [(own, [cell(own, attack) for attack in attacks]) for own in audit.defences]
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
        write(-0.1, y, one_line(defence.name, LONGEST_LABEL), "right")
        for column, cell in enumerate(cells):
            axes.barh(y, 1, 1, column, color=cell.colour, edgecolor="white", linewidth=1.5)
            size = 6.5 if cell.ink == QUIET else 8
            write(column + 0.5, y, cell.text.replace(", ", ",\n"), color=cell.ink, size=size)
        write(across + 0.8, y, display(CONFIRMED.rounded(defence)), "right", weight="bold")
        write(across + 1.2, y, defence.outcome, "left")
    axes.legend(
        [axes.barh(0, 0, color=shade.colour) for shade in heat.scale],
        [shade.text for shade in heat.scale],
        title="Cells: the search's best drop on one seed (points), not confirmed",
        loc="upper left",
        bbox_to_anchor=(0, 0),
        alignment="left",
        ncols=len(heat.scale),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    save_figure(figure, *paths, bbox_inches="tight")
