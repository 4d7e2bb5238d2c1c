"""Charts as Plotly's JSON."""

from html import escape
from typing import Any

from accum.reporting.charts import BLACK, Chart, Series

STYLES: dict[str, dict[str, Any]] = {
    "dots": {"mode": "markers", "marker": {"size": 7, "opacity": 0.55}},
    "crosses": {"mode": "markers", "marker": {"size": 6, "symbol": "x"}},
    "star": {"mode": "markers", "marker": {"size": 18, "symbol": "star", "line": {"width": 1}}},
    "line": {"mode": "lines"},
    "dashes": {"mode": "lines+markers", "line": {"dash": "dash"}, "marker": {"symbol": "square"}},
    "joined": {"mode": "lines+markers"},
    "bars": {"type": "bar", "orientation": "h"},
}


def plotly_figure(chart: Chart) -> dict[str, Any]:
    shapes = [
        {
            "type": "line", f"{axis}0": value, f"{axis}1": value,
            f"{other}ref": "paper", f"{other}0": 0, f"{other}1": 1,
            "line": {"color": BLACK, "width": 1.5, "dash": "dot"},
            "name": _text(f"{label} {value:g}"), "showlegend": True,
        }
        for axis, other, rules in (("x", "y", chart.x_rules), ("y", "x", chart.y_rules))
        for label, value in rules.items()
    ]  # fmt: skip
    bars = any(series.mark == "bars" for series in chart.series)
    layout = {
        "xaxis": {"title": {"text": chart.x_label}, "range": chart.x_range, "zeroline": False},
        "yaxis": {"title": {"text": chart.y_label}, "automargin": True, "zeroline": False}
        | ({"autorange": "reversed"} if bars else {}),
        "shapes": shapes,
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
    trace = {"type": "scatter", "name": _text(series.label), "x": series.x, "y": series.y}
    trace |= STYLES[series.mark]
    trace["marker"] = STYLES[series.mark].get("marker", {}) | {"color": series.colour}
    if series.stepped:
        trace["line"] = STYLES[series.mark].get("line", {}) | {"shape": "hv"}
    if series.mark == "bars":
        trace["y"] = [_text(label) for label in series.y]
    if series.hover:
        trace |= {
            "text": ["<br>".join(map(_text, lines)) for lines in series.hover],
            "hoverinfo": "text",
        }
    return trace


def _text(text: str) -> str:
    """Plotly reads tags, links included, in its labels."""
    return escape(text, quote=False)
