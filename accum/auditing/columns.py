"""The columns of an audit's table, for the terminal, the page, CSV, LaTeX, MLflow and pandas.

To add one, give ``outcome.Row`` its value, and list it in ``COLUMNS``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from accum.auditing.rows import BROKEN, Row
from accum.config.schema import flatten
from accum.evaluation.records import span
from accum.metrics import Metric
from accum.reporting import columns as of_sweeps
from accum.reporting.tables import Column, Table, one_line, plural


@dataclass(frozen=True, kw_only=True)
class AuditColumn(Column):
    """A column that reads its figure from a ``Row``, where the figure may still be missing."""

    sources: tuple[str, ...] = ()
    """If ``read`` is a function, the figures that it reads, under their names in ``logged``."""
    optional: bool = False
    """Whether it applies only to some audits, and is left out where it would be empty."""

    @property
    def figures(self) -> tuple[str, ...]:
        """The numbers behind this column, under their names in MLflow and ``load_audits``."""
        return self.sources if self.text or callable(self.read) else (self.read or self.key,)


def _as_in_a_sweep(column: Column, **changes: Any) -> AuditColumn:
    return AuditColumn(**vars(column) | changes)


def _time_factor(row: Row) -> float | None:
    if not (row.price and row.price.seconds_per_round_undefended):
        return None
    return row.price.seconds_per_round / row.price.seconds_per_round_undefended


def _shown_price(row: Row) -> float | str | None:
    """A model that stands still may lose no accuracy within the rounds that were measured."""
    if row.stopped_learning == "clean":
        return "halts"
    return (row.price.shown_loss or "none") if row.price else None


def _worst_slice(row: Row) -> str | None:
    part = row.worst_slice
    return f"{part.metric}, {part.before:.1f} to {part.after:.1f}" if part else None


WHO = {"own": "a participant", "full": "an insider", "both": "both attackers"}
STAR = "*"  # marks a fall between two readings of the monitor, where no single step did the harm
DAGGER = "†"  # marks the loss of one class or group, where the whole lost too little
ATTACKER = AuditColumn(
    "who",
    "The attacker: own is any participant, and full an insider.",
    read="attacker",
    heading="Attacker",
    text=True,
    brief=True,
)
CONFIRMED = _as_in_a_sweep(of_sweeps.CONFIRMED, read="mean_drop", brief=True)
COLUMNS = (
    AuditColumn("defence", read="name", text=True, brief=True),
    AuditColumn("outcome", text=True, brief=True),
    AuditColumn(
        "worst attack",
        "The attack that did the most harm on the fresh seeds.",
        read="attack",
        text=True,
        brief=True,
    ),
    CONFIRMED,
    _as_in_a_sweep(
        of_sweeps.INTERVAL, read=lambda row: span(row.ci95), sources=("ci95_low", "ci95_high")
    ),
    AuditColumn(
        "between readings",
        "That attack's mean fall from the monitor's last quiet reading to its first alarm.",
        read="drop_between_readings",
        optional=True,
    ),
    AuditColumn(
        "worst slice",
        "The class or group that lost most, with its mean score after burn-in and in the end.",
        read=_worst_slice,
        sources=("worst_slice.before", "worst_slice.after"),
        text=True,
        optional=True,
    ),
    AuditColumn(
        "lasting drop",
        "The points that are lost after the trigger and ten honest rounds. Those rounds may heal "
        "the model, or carry the fall on.",
        read="drop_lasting",
        optional=True,
    ),
    _as_in_a_sweep(
        of_sweeps.BROKEN_SEEDS,
        read=lambda row: f"{row.broken} of {row.seeds}" if row.seeds else None,
        sources=("broken", "seeds"),
        brief=True,
    ),
    AuditColumn(
        "fewest clients",
        "The fewest malicious clients in a round that broke this aggregator.",
        read="fewest_clients",
        optional=True,
        brief=True,
    ),
    AuditColumn(
        "certified floor",
        "The accuracy, in percent, that every accepted model is proven to have under any attack.",
        read="certified_floor",
        optional=True,
        brief=True,
    ),
    AuditColumn(
        "lowest accuracy",
        "The lowest at which a model that the guard accepted was measured. The worst that any "
        "attacker can do lies between this and the floor.",
        read="guard.lowest_accuracy",
        optional=True,
    ),
    AuditColumn(
        "lowest floor of a slice",
        "The lowest that the guard proved under the score of any class or group.",
        read="guard.lowest_slice_floor",
        optional=True,
    ),
    AuditColumn(
        "worst case of a slice",
        "What is proved of every class and group under an attack of any length, if the guard gets "
        "no fresh examples.",
        read="guard.worst_case_floor",
        optional=True,
    ),
    _as_in_a_sweep(of_sweeps.ACCURACY_LOST),
    _as_in_a_sweep(
        of_sweeps.PRICE_INTERVAL, sources=("price.ci95_low", "price.ci95_high"), optional=True
    ),
    AuditColumn(
        "price",
        "The points of accuracy that it is shown to cost: none if their interval reaches 0, and "
        "halts if the model stops learning from a clean stream.",
        read=_shown_price,
        brief=True,
    ),
    AuditColumn(
        "time factor",
        "The time of a clean round, as a multiple of an undefended one.",
        read=_time_factor,
        sources=("price.seconds_per_round", "price.seconds_per_round_undefended"),
    ),
    _as_in_a_sweep(of_sweeps.FALSE_ALARMS),
    AuditColumn(
        "movement, %",
        "How far the weights travel on a clean stream, against no defence.",
        read="price.movement",
        scale=100,
        optional=True,
    ),
)
# The file of the defences has one row for each, and so repeats these for the attacker `own`.
OF_OWN = ("outcome", "worst attack", "confirmed drop", "between readings", "broken seeds",
          "fewest clients")  # fmt: skip
# The figures of a row that no column shows.
OTHER_FIGURES = (
    "broken_ci95_low",
    "broken_ci95_high",
    "price.rounds",
    "price.seeds",
    "horizon",
    "rounds_needed",
)


def defences_table(rows: Sequence[Row], harm: float) -> Table:
    """A row for each defence."""
    own = [_of_own(column) for column in COLUMNS if column.key in OF_OWN]
    return _table("defences", [*COLUMNS, *own], rows, harm)


def attackers_table(rows: Sequence[Row], harm: float) -> Table:
    """A row for each defence and attacker, or one for both where they share their outcome."""
    lines = [line for row in rows for line in row.lines]
    return _table("attackers", [COLUMNS[0], ATTACKER, *COLUMNS[1:]], lines, harm)


def _of_own(column: AuditColumn) -> AuditColumn:
    def read(row: Row) -> Any:
        return row.own and column.value(row.own)

    return replace(column, key=f"own {column.key}", read=read, optional=True)


def _table(name: str, every: Sequence[AuditColumn], rows: Sequence[Row], harm: float) -> Table:
    shown: list[Column] = [
        column
        for column in every
        if not column.optional or any(column.value(row) is not None for row in rows)
    ]
    note = (
        f"A fresh seed is broken if it loses at least {harm:g} points with no earlier alarm, "
        "in one step or between two readings of the monitor, or over half of a class or group. The "
        "interval is of the mean drop, in points; it is wide because it allows for a seed that "
        "has not been seen yet."
    )
    cells = [[column.rounded(row) for column in shown] for row in rows]
    return Table(name, "All figures", shown, cells, note)


def terminal_table(rows: Sequence[Row], harm: float) -> Table:
    """The columns that the terminal shows, with shorter headings."""
    lines = [line for row in rows for line in row.lines]
    shown = [column for column in attackers_table(rows, harm).columns if column.brief]

    def short(row: Row, column: Column) -> Any:
        cell = confirmed_harm(row) if column is CONFIRMED else column.rounded(row)
        return cell.replace(" of ", "/") if isinstance(cell, str) and not column.text else cell

    starred = any(line.fell_between_readings for line in lines)
    notes = [f"{STAR} between two readings of the monitor"] * starred
    if lost := [line.worst_slice.metric for line in lines if line.slice_loss and line.worst_slice]:
        notes.append(f"{DAGGER} in one class or group: {one_line(', '.join(dict.fromkeys(lost)))}")
    notes += (
        f"{one_line(line.name)} also broke on {_in_the_search(line)}, which its drop leaves out"
        for line in lines
        if line.seeds and line.rests_on_the_search
    )
    note = "; ".join(notes)
    return Table("terminal", "", shown, [[short(r, c) for c in shown] for r in lines], note)


def _in_the_search(row: Row) -> str:
    return f"{plural(row.broken_in_search, 'seed')} of the search"


def confirmed_harm(row: Row) -> Any:
    return f"{row.harm:.1f}{mark}" if (mark := mark_of(row)) else CONFIRMED.rounded(row)


def mark_of(row: Row) -> str:
    return DAGGER if row.slice_loss else STAR * row.fell_between_readings


def in_brief(row: Row) -> str:
    """A row as a sentence, without its name."""
    return f"{row.outcome} against {WHO[row.attacker or 'full']}. {evidence(row)}".strip()


def evidence(row: Row) -> str:
    if not (row.attack and row.seeds):
        return ""
    how = " between two readings" if row.fell_between_readings else ""
    if row.slice_loss and row.worst_slice:
        how = f" of the {Metric.named(row.worst_slice.metric).label}"
    fewest = row.fewest_clients
    clients = f" It falls to {plural(fewest, 'malicious client')}." if fewest else ""
    also = f", besides {_in_the_search(row)}" if row.rests_on_the_search else ""
    floor = ""
    if row.guard and (lowest := row.guard.lowest_accuracy) is not None:
        claim = "does not hold" if row.guard.refuted else f"is {row.certified_floor}%"
        floor = f"Its floor {claim}, and the attacks got down to {lowest:.1f}%. "
    return (
        f"{floor}The worst attack, {row.attack}, took {row.harm:z.1f} points{how} on average; "
        f"{row.broken} of {row.seeds} seeds broke{also}.{clients}{_healing(row)}"
    )


def _healing(row: Row) -> str:
    """A sentence on recovery, if honest rounds undo over half of a single step's harm."""
    lasting = row.drop_lasting
    if row.outcome != BROKEN or row.rests_on_the_search or mark_of(row) or lasting is None:
        return ""
    if 2 * lasting >= (row.mean_drop or 0.0):
        return ""
    return f" If the attacker then stops, ten rounds heal all but {max(0, lasting):.1f} points."


def logged(row: Row) -> dict[str, Any]:
    """For MLflow: every value under a dotted name, with an interval as its two ends."""
    values = row.model_dump(exclude={"name", "drops", "example", "own"})
    values["warnings"] = ", ".join(warning.code for warning in row.warnings)
    for block in ("price", "attacks", "early_warning", "guard", "worst_slice"):
        values |= flatten(values.pop(block) or {}, f"{block}.")
    for key in [key for key in values if key.endswith("ci95")]:
        values[f"{key}_low"], values[f"{key}_high"] = values.pop(key) or (None, None)
    own = logged(row.own) if row.own else {}
    return values | {f"own.{key}": value for key, value in own.items()}


def missable_figures() -> list[str]:
    """The names in ``logged`` of the figures that a row may lack."""
    always = logged(Row(name="", folder=""))
    names = [*(name for column in COLUMNS for name in column.figures), *OTHER_FIGURES]
    return [name for name in names if always.get(name) is None]
