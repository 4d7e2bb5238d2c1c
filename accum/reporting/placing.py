"""Where the labels of a scatter plot go, so that none covers another or a point."""

import math
import unicodedata
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

Point = tuple[float, float]
FONT = 12  # pixels, of a monospaced font, whose width is known without measuring it
LINE, LETTER, RADIUS, PADDING = 18, 0.61 * FONT, 8, 3
STRIDE = 12
NEAREST = 120  # free places that are tried for a line that crosses no label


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


def place(
    points: Sequence[Point], labels: Sequence[str], width: int, height: int
) -> list[LabelBox]:
    """Each label in turn takes the nearest free place, if it can one that crosses no line."""
    marks = [LabelBox(x - RADIUS, y - RADIUS, x + RADIUS, y + RADIUS) for x, y in points]
    placed: dict[int, LabelBox] = {}
    lines: list[tuple[Point, Point]] = []
    # From the right, so that the labels of a crowd do not wall in the points beside it.
    for index in sorted(range(len(points)), key=lambda index: -points[index][0]):
        point, taken = points[index], [*placed.values(), *marks]
        places = _places(point, _width(labels[index]), width, height)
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


def _places(point: Point, length: float, width: int, height: int) -> list[LabelBox]:
    """Those within the plot, the nearest first."""
    (x, y), rows = point, height // LINE
    gaps = range(RADIUS + 1, width, STRIDE)
    lefts = [*(x + gap for gap in gaps), *(x - gap - length for gap in gaps)]
    tops = [y + (row - 0.5) * LINE for row in range(-rows, rows + 1)]
    boxes = [
        LabelBox(left, top, left + length, top + LINE - 1)
        for left in lefts
        if 2 <= left <= width - length
        for top in tops
        if 0 <= top <= height - LINE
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
