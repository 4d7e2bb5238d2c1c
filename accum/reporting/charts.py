"""A figure as a plain record, the places of its labels, and its two renderers.

Matplotlib draws it as PNG and PDF, and Plotly's JSON on a page.
"""

import math
import textwrap
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from accum.environment import keep_matplotlib_in_cache
from accum.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9",
)  # fmt: skip
BLACK, GREY, YELLOW = "#000000", "#9A9A9A", "#F0E442"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
Mark = Literal[
    "dots",
    "crosses",
    "star",
    "line",
    "dashes",
    "joined",
    "bars",
    "disc",
    "cross",
    "diamond",
    "square",
]
Point = tuple[float, float]
# A chart with labels has at least this area between its axes, in the page's pixels.
WIDTH, HEIGHT = 860, 400
FONT = 12  # pixels, of a monospaced font, whose width is known without measuring it
LINE, LETTER, RADIUS, PADDING = 18, 0.61 * FONT, 8, 3
STRIDE = 12
PIXELS_PER_INCH = 115
MATPLOTLIB: dict[str, dict[str, Any]] = {
    "dots": {"marker": "o", "linestyle": "", "markersize": 4, "alpha": 0.55, "markeredgewidth": 0},
    "crosses": {"marker": "x", "linestyle": "", "markersize": 4},
    "star": {"marker": "*", "linestyle": "", "markersize": 17, "markeredgecolor": BLACK},
    "line": {},
    "dashes": {"linestyle": "--", "marker": "s", "markersize": 3},
    "joined": {"marker": "o", "markersize": 4},
    "disc": {"marker": "o", "linestyle": ""},
    "cross": {"marker": "X", "linestyle": ""},
    "diamond": {"marker": "D", "linestyle": ""},
    "square": {"marker": "s", "linestyle": ""},
}
PLOTLY: dict[str, dict[str, Any]] = {
    "dots": {"mode": "markers", "marker": {"size": 7, "opacity": 0.55}},
    "crosses": {"mode": "markers", "marker": {"size": 6, "symbol": "x"}},
    "star": {"mode": "markers", "marker": {"size": 18, "symbol": "star", "line": {"width": 1}}},
    "line": {"mode": "lines"},
    "dashes": {"mode": "lines+markers", "line": {"dash": "dash"}, "marker": {"symbol": "square"}},
    "joined": {"mode": "lines+markers"},
    "bars": {"type": "bar", "orientation": "h"},
    "disc": {"mode": "markers", "marker": {"size": 11, "symbol": "circle"}},
    "cross": {"mode": "markers", "marker": {"size": 11, "symbol": "x"}},
    "diamond": {"mode": "markers", "marker": {"size": 11, "symbol": "diamond"}},
    "square": {"mode": "markers", "marker": {"size": 11, "symbol": "square"}},
}


@dataclass(frozen=True)
class Series:
    label: str
    x: list[Any]
    y: list[Any]
    mark: Mark
    colour: str
    hover: list[list[str]] | None = None
    """Lines of text for each point."""
    stepped: bool = False
    """Whether each y holds until the next point's x, with nothing claimed in between."""
    intervals: Sequence[list[float] | None] = ()
    """The two ends of each y's interval."""
    names: Sequence[str] = ()
    """A label for each point. The chart then needs both its ranges."""
    links: Sequence[str | None] = ()
    """The address to which each point leads on a page."""
    shape: int | None = None
    """Its number among the cases or sweeps of its chart, which picks its mark on paper."""


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    x_rules: dict[str, float] = field(default_factory=dict)
    y_rules: dict[str, float] = field(default_factory=dict)
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    note: str = ""
    for_paper: bool = False
    """Whether its files are drawn by ``paper.py``."""


def style(index: int) -> tuple[Mark, str]:
    """The style of one line among many. When the colours run out, they repeat with dashes."""
    return "dashes" if index // len(PALETTE) % 2 else "joined", PALETTE[index % len(PALETTE)]


class Label(NamedTuple):
    """A point's label. Its coordinates are in the chart's own units."""

    text: str
    point: Point
    anchor: Point
    """The middle of its end that is nearer to the point."""
    side: Literal["left", "right"]
    """Which of its ends that is."""
    colour: str
    link: str | None


def labels_of(chart: Chart) -> list[Label]:
    """The chart's labels, placed so that none covers another label or a point."""
    named = [(own, index) for own in chart.series for index in range(len(own.names))]
    if not (named and chart.x_range and chart.y_range):
        return []
    (left, right), (bottom, top) = chart.x_range, chart.y_range
    across, up = WIDTH / (right - left), HEIGHT / (top - bottom)
    pixels = [((own.x[n] - left) * across, (top - own.y[n]) * up) for own, n in named]
    boxes, labels = _boxes(pixels, [own.names[n] for own, n in named]), []
    for (own, n), (x, _), box in zip(named, pixels, boxes, strict=True):
        end, middle = box.towards(x)
        labels.append(
            Label(
                text=own.names[n],
                point=(own.x[n], own.y[n]),
                anchor=(left + end / across, top - middle / up),
                side="left" if end == box.left else "right",
                colour=own.colour,
                link=own.links[n] if own.links else None,
            )
        )
    return labels


class LabelBox(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def overlaps(self, other: "LabelBox") -> bool:
        across = self.left < other.right and other.left < self.right
        return across and self.top < other.bottom and other.top < self.bottom

    def towards(self, x: float) -> Point:
        """The middle of the nearer end, where a line to a point at ``x`` begins."""
        end = self.left if x < (self.left + self.right) / 2 else self.right
        return end, (self.top + self.bottom) / 2


def _boxes(points: Sequence[Point], labels: Sequence[str]) -> list[LabelBox]:
    """Each label in turn takes the nearest free place, or the nearest place if none is free."""
    marks = [LabelBox(x - RADIUS, y - RADIUS, x + RADIUS, y + RADIUS) for x, y in points]
    placed: dict[int, LabelBox] = {}
    # From the right, so that the labels of a crowd do not wall in the points beside it.
    for index in sorted(range(len(points)), key=lambda index: -points[index][0]):
        places, taken = _places(points[index], _width(labels[index])), [*placed.values(), *marks]
        placed[index] = next((b for b in places if not any(map(b.overlaps, taken))), places[0])
    return [placed[index] for index in range(len(points))]


def _width(label: str) -> float:
    letters = sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in label)
    return letters * LETTER + 2 * PADDING


def _places(point: Point, length: float) -> list[LabelBox]:
    """The places for a label within the plot, the nearest first."""
    (x, y), rows = point, HEIGHT // LINE
    gaps = range(RADIUS + 1, WIDTH, STRIDE)
    lefts = [*(x + gap for gap in gaps), *(x - gap - length for gap in gaps)]
    tops = [y + (row - 0.5) * LINE for row in range(-rows, rows + 1)]
    boxes = [
        LabelBox(left, top, left + length, top + LINE - 1)
        for left in lefts
        if 2 <= left <= WIDTH - length
        for top in tops
        if 0 <= top <= HEIGHT - LINE
    ]
    return sorted(boxes, key=lambda box: round(math.dist(point, box.towards(x))))


def new_figure(width: float, height: float) -> "Figure":
    keep_matplotlib_in_cache()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def save_chart(chart: Chart, *paths: Path) -> None:
    if placed := labels_of(chart):
        # The axes keep the proportions that the labels were placed for, and the rest lies around.
        figure = new_figure(WIDTH / PIXELS_PER_INCH, HEIGHT / PIXELS_PER_INCH)
        axes = figure.add_axes((0, 0, 1, 1))
    else:
        figure = new_figure(7.5, 4.4)
        figure.set_layout_engine("constrained")
        axes = figure.subplots()
    handles, labels = [], []
    for series in chart.series:
        if series.mark == "bars":
            axes.barh([no_maths(y) for y in series.y[::-1]], series.x[::-1], color=series.colour)
        elif series.x:
            y = [no_maths(each) if isinstance(each, str) else each for each in series.y]
            handles += axes.plot(series.x, y, color=series.colour, **MATPLOTLIB[series.mark])
            labels.append(no_maths(series.label))
        for x, ends in zip(series.x, series.intervals, strict=False):
            if ends:
                axes.vlines(x, ends[0], ends[1], color=series.colour, linewidth=2, alpha=0.25)
    for label in placed:
        axes.plot(*zip(label.point, label.anchor, strict=True), color=label.colour, linewidth=0.5)
        axes.text(
            *label.anchor, label.text, ha=label.side, va="center", parse_math=False,
            family="monospace", size=FONT * 72 / PIXELS_PER_INCH,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0, "alpha": 0.85},
        )  # fmt: skip
    for draw, rules in ((axes.axvline, chart.x_rules), (axes.axhline, chart.y_rules)):
        for name, value in rules.items():
            handles.append(draw(value, color=BLACK, linestyle=":", linewidth=1.2))
            labels.append(no_maths(f"{name} {value:g}"))
    axes.set(title=no_maths(chart.title), xlim=chart.x_range, ylim=chart.y_range)
    axes.set_ylabel(textwrap.fill(chart.y_label, 60), parse_math=False)
    below = filter(None, [chart.x_label, chart.note])
    axes.set_xlabel("\n".join(textwrap.fill(text, 80) for text in below), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if len(handles) > 1:
        where: dict[str, Any] = {"loc": "outside right upper"}
        if placed:
            where = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        figure.legend(handles, labels, frameon=False, fontsize=9, **where)
    save_figure(figure, *paths, bbox_inches="tight" if placed else None)


def save_figure(figure: "Figure", *paths: Path, dpi: int = 150, **options: Any) -> None:
    from matplotlib import rc_context

    for path in paths:
        # The warnings are for glyphs of users' text that the font lacks.
        with (
            replacing(path) as scratch,
            warnings.catch_warnings(action="ignore"),
            rc_context({"pdf.fonttype": 42}),  # publishers refuse the default, Type 3
        ):
            figure.savefig(scratch, format=path.suffix[1:], dpi=dpi, **options)
        figure.set_layout_engine(None)  # or each format would draw it twice, to lay it out anew


def no_maths(text: str) -> str:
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
        "xaxis": {
            "title": {"text": _no_tags(chart.x_label)},
            "range": chart.x_range,
            "zeroline": False,
        },
        "yaxis": {
            "title": {"text": _no_tags(chart.y_label)},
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
        "y": [_no_tags(each) if isinstance(each, str) else each for each in series.y],
    }
    trace |= PLOTLY[series.mark]
    trace["marker"] = PLOTLY[series.mark].get("marker", {}) | {"color": series.colour}
    if series.stepped:
        trace["line"] = PLOTLY[series.mark].get("line", {}) | {"shape": "hv"}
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
