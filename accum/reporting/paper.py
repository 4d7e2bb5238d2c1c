"""Draws a chart of points and fronts for one column of a paper, at its printed size."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

from accum.reporting.charts import (
    BLACK,
    MATPLOTLIB,
    Chart,
    Series,
    new_figure,
    no_maths,
    save_figure,
)

WIDTH, HEIGHT = 3.3, 2.4  # inches, without the legend and the note
LARGE, SMALL = 8, 7  # points
DOTS_PER_INCH = 300
FRONT = {
    "drawstyle": "steps-post",
    "linewidth": 1,
    "markeredgecolor": BLACK,
    "markeredgewidth": 0.5,
    "zorder": 3,
}
ON_PAPER: dict[str, dict[str, Any]] = {
    "dots": {"markersize": 3},
    "crosses": {"markersize": 3, "markeredgewidth": 0.6},
    "star": {"markersize": 11, "markeredgewidth": 0.6, "zorder": 4},
    "square": {"markersize": 4.5, "zorder": 4},
    "disc": {"markersize": 5, "markeredgecolor": BLACK, "markeredgewidth": 0.5, "zorder": 4},
    "joined": FRONT,
    "dashes": FRONT | {"markersize": 4},
}
SHAPES, DASHES = "os^DvP<", ("-", "--", "-.")


def save_for_paper(chart: Chart, *paths: Path) -> None:
    """It has no title, since the paper gives it a caption."""
    figure = new_figure(WIDTH, HEIGHT)
    axes = figure.subplots()
    entries = {}  # a case's dots and its front share one
    for series in chart.series:
        if series.x:
            (line,) = axes.plot(series.x, series.y, **_style(series))
            entries[series.label if series.shape is None else series.shape] = line, series.label
        for x, y, ends in zip(series.x, series.y, series.intervals, strict=False):
            if ends:
                reach = [[max(0, y - ends[0])], [max(0, ends[1] - y)]]
                axes.errorbar(x, y, reach, color=BLACK, lw=0.8, capsize=2, capthick=0.8, zorder=3)
    for name, value in chart.x_rules.items():
        rule = axes.axvline(value, color=BLACK, linestyle=":", linewidth=0.8, zorder=1)
        entries[name] = rule, f"{name} {value:g}"
    axes.set_xlabel(textwrap.fill(chart.x_label, 50), size=LARGE, parse_math=False)
    axes.set_ylabel(textwrap.fill(chart.y_label, 32), size=LARGE, parse_math=False)
    axes.margins(0.06)
    axes.locator_params(nbins=6)
    axes.ticklabel_format(useOffset=False)
    axes.tick_params(labelsize=SMALL, length=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.4)
    handles, labels = [e[0] for e in entries.values()], [no_maths(e[1]) for e in entries.values()]
    for columns in (3, 2, 1):  # as many as fit
        figure.legends.clear()
        legend = figure.legend(
            handles, labels, loc="lower center", ncols=columns, frameon=False, fontsize=SMALL,
            title=textwrap.fill(chart.note, 58), title_fontsize=SMALL, alignment="left",
            borderaxespad=0, columnspacing=1, handlelength=2.6, handletextpad=0.5, labelspacing=0.3,
        )  # fmt: skip
        with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
            width, below = (side / figure.dpi for side in legend.get_window_extent().size)
        if width <= WIDTH:
            break
    figure.set_figheight(total := HEIGHT + below)
    figure.set_layout_engine("constrained", rect=(0, below / total, 1, HEIGHT / total))
    save_figure(figure, *paths, dpi=DOTS_PER_INCH)


def _style(series: Series) -> dict[str, Any]:
    """In grey, only a mark's shape and filling and a line's dashes tell two series apart."""
    style = MATPLOTLIB[series.mark] | {"color": series.colour} | ON_PAPER[series.mark]
    if series.shape is None:
        return style
    lap, shape = divmod(series.shape, len(SHAPES))
    style["marker"] = SHAPES[shape]
    if series.stepped:
        style["linestyle"] = DASHES[series.shape % len(DASHES)]
    if series.stepped and lap % 2 == 0:  # hollow, since fronts often share a point
        style |= {
            "markerfacecolor": "none",
            "markeredgecolor": series.colour,
            "markeredgewidth": 1,
            "markersize": 5.5,
        }
    return style
