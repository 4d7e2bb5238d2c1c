"""A figure as a plain record, which ``drawing`` draws twice, and the places of its labels."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, NamedTuple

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
NEAREST = 120  # free places that are tried for a line that crosses no label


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


def style(index: int) -> tuple[Mark, str]:
    """For the n-th of many lines: the colours come round again with dashes."""
    return "dashes" if index // len(PALETTE) % 2 else "joined", PALETTE[index % len(PALETTE)]


class Label(NamedTuple):
    """Its places are in the chart's own units."""

    text: str
    point: Point
    anchor: Point
    """The middle of its end that is nearer to the point."""
    side: Literal["left", "right"]
    """Which of its ends that is."""
    colour: str
    link: str | None


def labels_of(chart: Chart) -> list[Label]:
    """Placed so that none covers another or a point."""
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

    @property
    def middle(self) -> Point:
        return (self.left + self.right) / 2, (self.top + self.bottom) / 2

    def overlaps(self, other: "LabelBox") -> bool:
        across = self.left < other.right and other.left < self.right
        return across and self.top < other.bottom and other.top < self.bottom

    def towards(self, x: float) -> Point:
        """The middle of the nearer end, where a line to a point at ``x`` begins."""
        return self.left if x < self.middle[0] else self.right, self.middle[1]


def _boxes(points: Sequence[Point], labels: Sequence[str]) -> list[LabelBox]:
    """Each label in turn takes the nearest free place, if it can one that crosses no line."""
    marks = [LabelBox(x - RADIUS, y - RADIUS, x + RADIUS, y + RADIUS) for x, y in points]
    placed: dict[int, LabelBox] = {}
    lines: list[tuple[Point, Point]] = []
    # From the right, so that the labels of a crowd do not wall in the points beside it.
    for index in sorted(range(len(points)), key=lambda index: -points[index][0]):
        point, taken = points[index], [*placed.values(), *marks]
        places = _places(point, _width(labels[index]))
        free = list(islice((b for b in places if not any(map(b.overlaps, taken))), NEAREST))
        box = min(
            free or places,
            key=lambda box: (
                sum(_crosses(point, box.towards(point[0]), other) for other in placed.values())
                + sum(_crosses(*line, box) for line in lines)
            ),
        )
        placed[index] = box
        lines.append((point, box.towards(point[0])))
    return [placed[index] for index in range(len(points))]


def _width(label: str) -> float:
    letters = sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in label)
    return letters * LETTER + 2 * PADDING


def _places(point: Point, length: float) -> list[LabelBox]:
    """Those within the plot, the nearest first."""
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


def _crosses(start: Point, end: Point, box: LabelBox) -> bool:
    """Liang and Barsky's clipping: whether any share of the line lies within both ranges."""
    enters, leaves = 0.0, 1.0
    for a, b, low, high in zip(start, end, box[:2], box[2:], strict=True):
        if a != b:
            first, last = sorted(((low - a) / (b - a), (high - a) / (b - a)))
            enters, leaves = max(enters, first), min(leaves, last)
        elif not low < a < high:
            return False
    return enters < leaves
