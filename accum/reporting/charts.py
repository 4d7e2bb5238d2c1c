"""A figure as a plain record. ``static`` and ``interactive`` draw the same one."""

from dataclasses import dataclass, field
from typing import Any, Literal

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9",
)  # fmt: skip
BLACK, GREY, YELLOW = "#000000", "#9A9A9A", "#F0E442"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
Mark = Literal["dots", "crosses", "star", "line", "dashes", "joined", "bars"]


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
    note: str = ""


def style(index: int) -> tuple[Mark, str]:
    """For the n-th of many lines: the colours come round again with dashes."""
    return "dashes" if index // len(PALETTE) % 2 else "joined", PALETTE[index % len(PALETTE)]
