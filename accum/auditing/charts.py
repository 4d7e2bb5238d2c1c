"""An audit's two figures as plain records. The page and ``audit_static`` draw the same ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from accum.auditing import tables as audit_tables
from accum.auditing.tables import Audit, Defence
from accum.reporting import charts, placing
from accum.reporting.placing import LabelBox
from accum.reporting.tables import counted, display

INK, WHITE, QUIET = "#1b1f24", "#ffffff", "#57606a"
HARMLESS = "#dcebf7"
HARMFUL = (("#fdd49e", INK), ("#f4884f", INK), ("#a51414", WHITE))
NO_DROP = {
    audit_tables.CAUGHT: ("#d3efe3", "No trial reached a trigger without an alarm."),
    audit_tables.FALLEN: ("#e4e6e9", "Another attack had already done the harm."),
    audit_tables.NOT_RUN: ("#f4f6f8", "The audit did not get this far."),
    audit_tables.NOT_APPLICABLE: (WHITE, "The attack is not meant for this defence."),
}
# Each outcome's colour, and a shape for those who cannot tell the colours apart.
OUTCOMES = {
    "broken": (charts.VERMILION, "✖"),
    "held": (charts.GREEN, "●"),
    "undecided": ("#6e7781", "◆"),
    "stopped learning": (charts.PURPLE, "■"),
}
WIDTH, HEIGHT = 860, 400  # of the area between the axes, in the page's pixels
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
    rows: list[tuple[Defence, list[Cell]]]
    scale: list[Cell]


@dataclass(frozen=True)
class Spot:
    defence: Defence
    x: float
    y: float
    label: str
    box: LabelBox
    bar: list[float]
    """The ends of the drop's 95% interval; empty if it has none."""


@dataclass(frozen=True)
class PricePlot:
    """Every place is in pixels from the top left of the area between the axes."""

    spots: list[Spot]
    x_ticks: dict[str, float]
    y_ticks: dict[str, float]
    harm: tuple[str, float]
    left_out: list[str]
    width: int = WIDTH
    height: int = HEIGHT
    x_label: str = "price: accuracy lost on a clean stream (points)"
    y_label: str = "worst confirmed drop (points), with its 95% interval"


def heat_map(audit: Audit) -> HeatMap:
    attacks, harm = audit["attack_set"]["attacks"], audit["harm"]
    edges = [harm + (100 - harm) * step / len(HARMFUL) for step in range(len(HARMFUL))]
    scale = [Cell(f"under {harm:g}", HARMLESS, INK)]
    scale += [Cell(f"from {edge:.3g}", *shade) for edge, shade in zip(edges, HARMFUL, strict=True)]

    def cell(defence: Defence, attack: str) -> Cell:
        found = audit_tables.searched(defence, attack, harm)
        if isinstance(found, str):
            return Cell(found, NO_DROP[found][0], QUIET, NO_DROP[found][1])
        own = defence["attacks"][attack]
        shade = scale[sum(own["drop"] >= edge for edge in edges)]
        hover = f"The best of {counted(own['trials'], 'trial')} on one seed; not confirmed."
        return Cell(display(found), shade.colour, shade.ink, hover)

    rows = [(own, [cell(own, attack) for attack in attacks]) for own in audit["defences"]]
    return HeatMap(attacks, rows, scale)


def price_plot(audit: Audit) -> PricePlot:
    shown, left_out = [], []
    for defence in audit["defences"]:
        if _price(defence) is None or defence["mean_drop"] is None:
            left_out.append(defence["name"])
        else:
            shown.append(defence)
    prices, drops = [_price(d) or 0.0 for d in shown], [d["mean_drop"] for d in shown]
    x_of, x_ticks = _axis(prices, (0, 1), 0, WIDTH)
    intervals = [defence["ci95"] or [] for defence in shown]
    ends = [end for interval in intervals for end in interval]
    y_of, y_ticks = _axis([audit["harm"], *drops, *ends], (0, 100), HEIGHT, 0)
    xs, ys, harm = [*map(x_of, prices)], [*map(y_of, drops)], y_of(audit["harm"])
    bars = [[*map(y_of, interval)] for interval in intervals]
    labels = [audit_tables.one_line(defence["name"], LONGEST_LABEL) for defence in shown]
    boxes = placing.place(list(zip(xs, ys, strict=True)), labels, WIDTH, HEIGHT)
    spots = [Spot(*parts) for parts in zip(shown, xs, ys, labels, boxes, bars, strict=True)]
    return PricePlot(spots, x_ticks, y_ticks, (f"harm: {audit['harm']:g} points", harm), left_out)


def _price(defence: Defence) -> float | None:
    if defence["name"] == "none":
        return 0.0
    return defence["price"]["accuracy_lost"] if defence["price"] else None


def _axis(
    values: list[float], at_least: tuple[float, float], start: float, end: float
) -> tuple[Callable[[float], float], dict[str, float]]:
    """A scale that has room for these values, and the places of round numbers on it."""
    low, high = min([*values, at_least[0]]), max([*values, at_least[1]])
    power = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = next(power * factor for factor in (1, 2, 5, 10) if 7 * power * factor >= high - low)
    low, high = low - 0.06 * (high - low), high + 0.06 * (high - low)

    def at(value: float) -> float:
        return round(start + (end - start) * (value - low) / (high - low), 1)

    ticks = [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return at, {f"{tick:g}": at(tick) for tick in ticks}
