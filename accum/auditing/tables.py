"""The tables of an audit, from its ``audit.json``. Any figure may still be missing."""

from typing import Any
from urllib.parse import quote

from accum.reporting.tables import Table, tenth

Audit = dict[str, Any]
Defence = dict[str, Any]
TEXTUAL = ("defence", "outcome", "worst attack")
FALLEN, NOT_RUN, CAUGHT, NOT_APPLICABLE = (
    "not run, already fallen", "not run", "always caught", "does not apply",
)  # fmt: skip


def recommendation(audit: Audit) -> str:
    return audit["recommendation"] or "There is no recommendation yet."


def link(defence: Defence) -> str | None:
    """The address of its sweep's report. A sweep that has not begun has none."""
    return f"./{quote(defence['folder'])}/report.html" if _has_begun(defence) else None


def one_line(text: str, longest: int | None = None) -> str:
    """A name that is too long loses its middle, since chains and classes differ at either end."""
    text = " ".join(text.split())
    if longest is None or len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"


def figures(defence: Defence) -> dict[str, Any]:
    """By the heading of their column."""
    ci95, seeds, price = defence["ci95"], defence["seeds"], defence["price"] or {}
    undefended = price.get("seconds_per_round_undefended")
    return {
        "defence": defence["name"],
        "outcome": defence["outcome"],
        "worst attack": defence["attack"],
        "confirmed drop": tenth(defence["mean_drop"]),
        "95% interval": f"{ci95[0]:z.1f} to {ci95[1]:z.1f}" if ci95 else None,
        "broken seeds": f"{defence['broken']} of {seeds}" if seeds else None,
        "fewest clients": defence["fewest_clients"],
        "accuracy lost": tenth(price.get("accuracy_lost")),
        "time factor": tenth(price["seconds_per_round"] / undefended) if undefended else None,
        "false alarms, %": tenth(price.get("false_alarms"), 100),
        "movement, %": tenth(price.get("movement"), 100),
    }


def defences_table(audit: Audit) -> Table:
    columns = [
        *TEXTUAL, "confirmed drop", "95% interval", "broken seeds", "fewest clients",
        "accuracy lost", "time factor", "false alarms, %", "movement, %",
    ]  # fmt: skip
    note = (
        f"A fresh seed is broken if it loses at least {audit['harm']:g} points with no alarm. The "
        "interval is of the mean drop, in points; it is wide because it allows for a seed that "
        "has not been seen yet. The columns from the accuracy lost onwards are the price, "
        "measured on a clean stream against no defence."
    )
    return Table("defences", "The defences", *_picked(audit, columns), note)


def terminal_table(audit: Audit) -> Table:
    columns = [
        *TEXTUAL, "confirmed drop", "broken seeds", "fewest clients", "accuracy lost",
        "time factor",
    ]  # fmt: skip
    columns, rows = _picked(audit, columns)
    broken = columns.index("broken seeds")
    for row in rows:
        row[broken] = row[broken] and row[broken].replace(" of ", "/")
    return Table("terminal", "", [c.replace("accuracy", "points") for c in columns], rows)


def attacks_table(audit: Audit) -> Table:
    attacks = audit["attack_set"]["attacks"]
    rows = [
        [
            defence["name"],
            *(searched(defence, attack, audit["harm"]) for attack in attacks),
            tenth(defence["mean_drop"]),
            defence["outcome"],
        ]
        for defence in audit["defences"]
    ]
    columns = ["defence", *attacks, "confirmed drop", "outcome"]
    return Table("attacks", "Attacks against defences", columns, rows)


def searched(defence: Defence, attack: str, harm: float) -> float | str:
    """The search's best drop, or why there is none."""
    attacks = defence["attacks"]
    if attack not in attacks:
        return NOT_APPLICABLE if attacks else NOT_RUN
    if attacks[attack]["trials"]:
        drop = tenth(attacks[attack]["drop"])
        return CAUGHT if drop is None else drop
    # An audit that was stopped, or whose sweep failed, also leaves attacks without a trial.
    harmed = any((other["drop"] or 0.0) >= harm for other in attacks.values())
    return FALLEN if harmed or defence["outcome"] == "broken" else NOT_RUN


def _has_begun(defence: Defence) -> bool:
    return bool(defence["seeds"]) or any(own["trials"] for own in defence["attacks"].values())


def _picked(audit: Audit, columns: list[str]) -> tuple[list[str], list[list[Any]]]:
    """Columns that apply only to some audits are left out where they would be empty."""
    found = [figures(defence) for defence in audit["defences"]]
    empty = [c for c in ("fewest clients", "movement, %") if all(f[c] is None for f in found)]
    columns = [column for column in columns if column not in empty]
    return columns, [[row[column] for column in columns] for row in found]
