"""An audit's figures as PNG and PDF, by Matplotlib."""

from pathlib import Path
from typing import Any

from accum.auditing.charts import INK, LONGEST_LABEL, OUTCOMES, QUIET, HeatMap, PricePlot
from accum.auditing.tables import figures, one_line
from accum.reporting import placing
from accum.reporting.static import new_figure, save_figure
from accum.reporting.tables import display

MARKERS = {"✖": "X", "●": "o", "◆": "D", "■": "s"}
PIXELS_AN_INCH = 115
# Matplotlib would read what lies between two dollar signs as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "va": "center"}


def save_heat_map(heat: HeatMap, *paths: Path) -> None:
    """A cell is one unit wide and high. The saved figure grows to hold the text around them."""
    across, down = len(heat.attacks), len(heat.rows)
    figure = new_figure(0.8 * across, 0.33 * down)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, across), ylim=(down, 0))
    axes.set_axis_off()

    def write(x: float, y: float, text: str, align: str = "center", **style: Any) -> None:
        usual: dict[str, Any] = {"size": 8, "color": INK}
        axes.text(x, y, text, ha=align, **PLAIN | usual | style)

    for column, attack in enumerate(heat.attacks):
        write(column + 0.5, -0.55, one_line(attack, 24).replace("-", "-\n", len(attack) > 11))
    write(across + 0.55, -0.55, "confirmed\ndrop", weight="bold")
    write(across + 1.2, -0.55, "outcome", "left", weight="bold")
    for row, (defence, cells) in enumerate(heat.rows):
        y = row + 0.5
        write(-0.1, y, one_line(defence["name"], LONGEST_LABEL), "right")
        for column, cell in enumerate(cells):
            axes.barh(y, 1, 1, column, color=cell.colour, edgecolor="white", linewidth=1.5)
            size = 6.5 if cell.ink == QUIET else 8
            write(column + 0.5, y, cell.text.replace(", ", ",\n"), color=cell.ink, size=size)
        write(across + 0.8, y, display(figures(defence)["confirmed drop"]), "right", weight="bold")
        write(across + 1.2, y, defence["outcome"], "left")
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


def save_price_plot(plot: PricePlot, *paths: Path) -> None:
    """At the page's proportions, so that the labels fit the places that were found for them."""
    figure = new_figure(plot.width / PIXELS_AN_INCH, plot.height / PIXELS_AN_INCH)
    axes = figure.add_axes((0, 0, 1, 1), xlabel=plot.x_label, ylabel=plot.y_label)
    axes.set_xticks(list(plot.x_ticks.values()), list(plot.x_ticks))
    axes.set_yticks(list(plot.y_ticks.values()), list(plot.y_ticks))
    axes.set(xlim=(0, plot.width), ylim=(plot.height, 0), axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    legend = {}
    for spot in plot.spots:
        colour, sign = OUTCOMES[spot.defence["outcome"]]
        axes.plot([spot.x] * len(spot.bar), spot.bar, color=colour, linewidth=2, alpha=0.25)
        x, y = spot.box.towards(spot.x)
        axes.plot([spot.x, x], [spot.y, y], color=colour, linewidth=0.5)
        (legend[spot.defence["outcome"]],) = axes.plot(
            spot.x, spot.y, MARKERS[sign], color=colour, markeredgecolor="white", mew=0.5, zorder=3
        )
        size = placing.FONT * 72 / PIXELS_AN_INCH
        backing = {"facecolor": "white", "linewidth": 0, "pad": 0, "alpha": 0.85}
        x, y = spot.box.middle
        axes.text(
            x, y, spot.label, ha="center", family="monospace", size=size, bbox=backing, **PLAIN
        )
    legend[plot.harm[0]] = axes.axhline(plot.harm[1], color=INK, linestyle=":", linewidth=1)
    axes.legend(
        legend.values(),
        legend.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(legend),
        frameon=False,
        fontsize=9,
    )
    save_figure(figure, *paths, bbox_inches="tight")
