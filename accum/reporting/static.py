"""Charts as PNG and PDF, by Matplotlib."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.environment import keep_matplotlib_in_cache
from accum.files import replacing
from accum.reporting.charts import BLACK, Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLES: dict[str, dict[str, Any]] = {
    "dots": {"marker": "o", "linestyle": "", "markersize": 4, "alpha": 0.55, "markeredgewidth": 0},
    "crosses": {"marker": "x", "linestyle": "", "markersize": 4},
    "star": {"marker": "*", "linestyle": "", "markersize": 17, "markeredgecolor": BLACK},
    "line": {},
    "dashes": {"linestyle": "--", "marker": "s", "markersize": 3},
    "joined": {"marker": "o", "markersize": 4},
}


def new_figure(width: float, height: float) -> "Figure":
    keep_matplotlib_in_cache()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def save_chart(chart: Chart, *paths: Path) -> None:
    figure = new_figure(7.5, 4.4)
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    handles, labels = [], []
    for series in chart.series:
        if series.mark == "bars":
            axes.barh([_text(y) for y in series.y[::-1]], series.x[::-1], color=series.colour)
        elif series.x:
            style = dict(STYLES[series.mark])
            style["drawstyle"] = "steps-post" if series.stepped else "default"
            handles += axes.plot(series.x, series.y, color=series.colour, **style)
            labels.append(_text(series.label))
    for draw, rules in ((axes.axvline, chart.x_rules), (axes.axhline, chart.y_rules)):
        for label, value in rules.items():
            handles.append(draw(value, color=BLACK, linestyle=":", linewidth=1.2))
            labels.append(_text(f"{label} {value:g}"))
    axes.set(title=_text(chart.title), ylabel=chart.y_label, xlim=chart.x_range)
    axes.set_xlabel("\n".join(filter(None, [chart.x_label, textwrap.fill(chart.note, 80)])))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(handles) > 1:
        figure.legend(handles, labels, loc="outside right upper", frameon=False, fontsize=9)
    save_figure(figure, *paths)


def save_figure(figure: "Figure", *paths: Path, **options: Any) -> None:
    for path in paths:
        # The warnings are for glyphs of users' text that the font lacks.
        with replacing(path) as scratch, warnings.catch_warnings(action="ignore"):
            figure.savefig(scratch, format=path.suffix[1:], dpi=150, **options)


def _text(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return textwrap.fill(text[:120], 44).replace("$", r"\$")
