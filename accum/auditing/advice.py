"""An audit's first sentence: which defence to use, against whom, and at what price."""

import math

from accum.auditing.outcome import on_guessing
from accum.auditing.rows import BROKEN, CERTIFIED, HELD, STOPPED, Row
from accum.auditing.standard import GUARD
from accum.evaluation.floors import on_worst_case

INSIDER, PARTICIPANT = "an insider", "ordinary participants"


def recommendation(rows: list[Row], control: Row | None = None) -> str:
    """The audit's advice in one sentence."""
    full, own = [row for row in rows if row.attacker], [row.own for row in rows if row.own]
    best, best_own = (min(filter(_is_safe, side), key=_rank, default=None) for side in (full, own))
    if best and best.outcome == CERTIFIED:
        return f"Use {best.name} against any attacker and any number of them: {_merits(best)}."
    if not (best or best_own) and (empty := [row for row in [*full, *own] if row.guessing]):
        row = min(empty, key=_rank)
        return f"This audit can recommend no defence: under {row.name}, {on_guessing(row)}."
    controls = control.lines if control else []
    if controls and all(line.seeds and line.outcome != BROKEN for line in controls):
        return (
            "These attacks did not break the victim even with no defence, so this audit cannot "
            "tell the defences apart; check that the attacker's budget is as large as you fear, "
            "and raise --effort."
        )
    if best:
        cheaper = best_own and _price(best_own) < _price(best)
        also = f"; against {PARTICIPANT} alone, {best_own.name} is enough" if best_own else ""
        return f"Use {best.name}, even against {INSIDER}: {_merits(best)}{also if cheaper else ''}."
    if best_own:
        others = _nothing_held(full, INSIDER) if full else f"{INSIDER} was not audited"
        return f"Use {best_own.name} against {PARTICIPANT}: {_merits(best_own)}; but {others}."
    words = _nothing_held(own, PARTICIPANT) if own else _nothing_held(full, INSIDER)
    if refuted := [row.name for row in full + own if row.guard and row.guard.refuted]:
        words += f"; the floor of {refuted[0]} does not hold on this data"
    if partly := [row for row in full + own if row.certified_floor and _lost_a_slice(row)]:
        floor = min(row.certified_floor or 0 for row in partly)
        words += (
            f"; {partly[0].name} certifies an accuracy of at least {floor}%, but did not protect "
            "a class or group of which it had few examples"
        )
    if not any(GUARD in row.name.lower() for row in rows):
        words += f"; try the defence {GUARD}, whose floors hold against any attacker"
    return f"{words[0].upper()}{words[1:]}."


def _lost_a_slice(row: Row) -> bool:
    part = row.worst_slice
    return row.outcome == BROKEN and bool(row.slice_loss or (part and 2 * part.after < part.before))


def _is_safe(row: Row) -> bool:
    return row.outcome in (HELD, CERTIFIED) and not row.guessing


def _nothing_held(rows: list[Row], whom: str) -> str:
    """It names no drop, since a drop is a lower bound and ranks nothing."""
    undecided = ", ".join(row.name for row in rows if row.outcome not in (BROKEN, STOPPED))
    if stopped := [row for row in rows if row.outcome == STOPPED]:
        best = min(stopped, key=lambda row: (row.stopped_learning == "clean", _rank(row)))
        return (
            f"no defence simply held against {whom} ({best.name} kept the accuracy, but "
            f"{best.why_stopped}{f'; undecided: {undecided}' if undecided else ''})"
        )
    if undecided:
        return f"no defence has held against {whom} yet (undecided: {undecided})"
    if len(rows) == 1:
        return f"do not rely on {rows[0].name} against {whom}"
    return f"none of these defences held against {whom}"


def _merits(row: Row) -> str:
    """What speaks for a defence. It mentions a number of clients only if that was searched."""
    loss = row.price.shown_loss if row.price else 0.0
    price = f"at a price of {loss:.1f} points" if loss else "at no measurable price"
    if row.outcome == CERTIFIED:
        words = f"it certifies an accuracy of at least {row.certified_floor}% {price}"
        return f"{words}, though an attacker can halt learning{on_worst_case(row.guard)}"
    words = f"it held against these attacks for {row.horizon:,} rounds, {price}"
    if row.fewest_clients:
        words += f", and stops holding at {row.fewest_clients} malicious clients in a round"
    if any(warning.code == "fewer_attacks" for warning in row.warnings):
        words += ", though not every standard attack suits this victim"
    return words


def _price(row: Row) -> int:
    return round(row.price.shown_loss) if row.price else 0


def _rank(row: Row) -> tuple[float, ...]:
    """A proof first; then the accuracy that it is shown to cost, in whole points; then more clients
    withstood, where a defence that no number broke withstands all; then the drop."""
    return row.outcome != CERTIFIED, _price(row), -(row.fewest_clients or math.inf), row.harm or 0.0


def untested(attack_set: int) -> str:
    if attack_set < 3:
        return "This audit did not test backdoors, or harm to a single class or group."
    return "This audit did not test backdoors, and it aimed at only a few classes or groups."
