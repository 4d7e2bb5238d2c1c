"""The two renderers of a chart: Matplotlib for PNG and PDF, and Plotly's JSON for a page."""

import textwrap
import warnings
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.environment import keep_matplotlib_in_cache
from accum.files import replacing
from accum.reporting.charts import BLACK, FONT, HEIGHT, WIDTH, Chart, Label, Series, labels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS_AN_INCH = 115
# The marks of single results, with their names in Matplotlib and in Plotly.
SHAPES = {
    "disc": ("o", "circle"),
    "cross": ("X", "x"),
    "diamond": ("D", "diamond"),
    "square": ("s", "square"),
}
MATPLOTLIB: dict[str, dict[str, Any]] = {
    "dots": {"marker": "o", "linestyle": "", "markersize": 4, "alpha": 0.55, "markeredgewidth": 0},
    "crosses": {"marker": "x", "linestyle": "", "markersize": 4},
    "star": {"marker": "*", "linestyle": "", "markersize": 17, "markeredgecolor": BLACK},
    "line": {},
    "dashes": {"linestyle": "--", "marker": "s", "markersize": 3},
    "joined": {"marker": "o", "markersize": 4},
    **{mark: {"marker": shape, "linestyle": ""} for mark, (shape, _) in SHAPES.items()},
}
PLOTLY: dict[str, dict[str, Any]] = {
    "dots": {"mode": "markers", "marker": {"size": 7, "opacity": 0.55}},
    "crosses": {"mode": "markers", "marker": {"size": 6, "symbol": "x"}},
    "star": {"mode": "markers", "marker": {"size": 18, "symbol": "star", "line": {"width": 1}}},
    "line": {"mode": "lines"},
    "dashes": {"mode": "lines+markers", "line": {"dash": "dash"}, "marker": {"symbol": "square"}},
    "joined": {"mode": "lines+markers"},
    "bars": {"type": "bar", "orientation": "h"},
    **{
        mark: {"mode": "markers", "marker": {"size": 11, "symbol": shape}}
        for mark, (_, shape) in SHAPES.items()
    },
}


def new_figure(width: float, height: float) -> "Figure":
    keep_matplotlib_in_cache()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def save_chart(chart: Chart, *paths: Path) -> None:
    if placed := labels_of(chart):
        # The axes keep the proportions that the labels were placed for, and the rest lies around.
        figure = new_figure(WIDTH / PIXELS_AN_INCH, HEIGHT / PIXELS_AN_INCH)
        axes = figure.add_axes((0, 0, 1, 1))
    else:
        figure = new_figure(7.5, 4.4)
        figure.set_layout_engine("constrained")
        axes = figure.subplots()
    handles, labels = [], []
    for series in chart.series:
        if series.mark == "bars":
            axes.barh([_no_maths(y) for y in series.y[::-1]], series.x[::-1], color=series.colour)
        elif series.x:
            style = dict(MATPLOTLIB[series.mark])
            style["drawstyle"] = "steps-post" if series.stepped else "default"
            handles += axes.plot(series.x, series.y, color=series.colour, **style)
            labels.append(_no_maths(series.label))
        for x, ends in zip(series.x, series.intervals, strict=False):
            if ends:
                axes.vlines(x, ends[0], ends[1], color=series.colour, linewidth=2, alpha=0.25)
    for label in placed:
        axes.plot(*zip(label.point, label.anchor, strict=True), color=label.colour, linewidth=0.5)
        axes.text(
            *label.anchor, label.text, ha=label.side, va="center", parse_math=False,
            family="monospace", size=FONT * 72 / PIXELS_AN_INCH,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0, "alpha": 0.85},
        )  # fmt: skip
    for draw, rules in ((axes.axvline, chart.x_rules), (axes.axhline, chart.y_rules)):
        for name, value in rules.items():
            handles.append(draw(value, color=BLACK, linestyle=":", linewidth=1.2))
            labels.append(_no_maths(f"{name} {value:g}"))
    axes.set(
        title=_no_maths(chart.title), ylabel=chart.y_label, xlim=chart.x_range, ylim=chart.y_range
    )
    axes.set_xlabel("\n".join(filter(None, [chart.x_label, textwrap.fill(chart.note, 80)])))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(handles) > 1:
        where: dict[str, Any] = {"loc": "outside right upper"}
        if placed:
            where = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        figure.legend(handles, labels, frameon=False, fontsize=9, **where)
    save_figure(figure, *paths, bbox_inches="tight" if placed else None)


def save_figure(figure: "Figure", *paths: Path, **options: Any) -> None:
    for path in paths:
        # The warnings are for glyphs of users' text that the font lacks.
        with replacing(path) as scratch, warnings.catch_warnings(action="ignore"):
            figure.savefig(scratch, format=path.suffix[1:], dpi=150, **options)


def _no_maths(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return textwrap.fill(text[:120], 44).replace("$", r"\$")


def plotly_figure(chart: Chart) -> dict[str, Any]:
    shapes = [
        {
            "type": "line", f"{axis}0": value, f"{axis}1": value,
            f"{other}ref": "paper", f"{other}0": 0, f"{other}1": 1,
            "line": {"color": BLACK, "width": 1.5, "dash": "dot"},
            "name": _no_tags(f"{label} {value:g}"), "showlegend": True,
        }
        for axis, other, rules in (("x", "y", chart.x_rules), ("y", "x", chart.y_rules))
        for label, value in rules.items()
    ]  # fmt: skip
    bars = any(series.mark == "bars" for series in chart.series)
    layout = {
        "xaxis": {"title": {"text": chart.x_label}, "range": chart.x_range, "zeroline": False},
        "yaxis": {
            "title": {"text": chart.y_label},
            "range": chart.y_range,
            "automargin": True,
            "zeroline": False,
        }
        | ({"autorange": "reversed"} if bars else {}),
        "shapes": shapes,
        "annotations": [*map(_annotation, labels_of(chart))],
        "showlegend": not bars,
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom"},
        "hovermode": "closest",
        # The legend may fill the top, so the toolbar stands in the right margin.
        "modebar": {"orientation": "v"},
        "margin": {"t": 40, "r": 40, "b": 48, "l": 60},
        "font": {"family": "system-ui, sans-serif"},
    }
    return {"data": [_trace(series) for series in chart.series], "layout": layout}


def _trace(series: Series) -> dict[str, Any]:
    trace: dict[str, Any] = {
        "type": "scatter",
        "name": _no_tags(series.label),
        "x": series.x,
        "y": series.y,
    }
    trace |= PLOTLY[series.mark]
    trace["marker"] = PLOTLY[series.mark].get("marker", {}) | {"color": series.colour}
    if series.stepped:
        trace["line"] = PLOTLY[series.mark].get("line", {}) | {"shape": "hv"}
    if series.mark == "bars":
        trace["y"] = [_no_tags(label) for label in series.y]
    if series.intervals:
        gaps = [
            (y - ends[0], ends[1] - y) if ends else (None, None)
            for y, ends in zip(series.y, series.intervals, strict=True)
        ]
        below, above = zip(*gaps, strict=True)
        faint = {"color": f"{series.colour}40", "thickness": 3, "width": 0}
        trace["error_y"] = {"type": "data", "array": above, "arrayminus": below, **faint}
    if series.links:
        trace["customdata"] = series.links
    if series.hover:
        trace |= {
            "text": ["<br>".join(map(_no_tags, lines)) for lines in series.hover],
            "hoverinfo": "text",
        }
    return trace


def _annotation(label: Label) -> dict[str, Any]:
    """The page's script follows ``name`` as a link."""
    (x, y), (ax, ay) = label.point, label.anchor
    return {
        "text": _no_tags(label.text), "name": label.link, "captureevents": bool(label.link),
        "x": x, "y": y, "ax": ax, "ay": ay, "axref": "x", "ayref": "y", "xanchor": label.side,
        "arrowhead": 0, "arrowwidth": 0.7, "arrowcolor": label.colour, "standoff": 6,
        "borderpad": 0, "bgcolor": "#ffffffd9",
        "font": {"family": "DejaVu Sans Mono, Menlo, monospace", "size": FONT, "color": "#005a8d"},
    }  # fmt: skip


def _no_tags(text: str) -> str:
    """Plotly reads tags, links included, in its labels."""
    return escape(text, quote=False)
