"""A warning as a record."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from accum.config.known_attacks import ATTACKS
from accum.config.space import STEPS


class Finding(NamedTuple):
    code: str
    value: float
    message: str
    overrates: Literal["attack", "defence", "either"] = "defence"
    """Which side may look better than it is."""


def as_warnings(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """The first of each code."""
    first: dict[str, Finding] = {}
    for finding in findings:
        first.setdefault(finding.code, finding._replace(value=round(finding.value, 6)))
    return [finding._asdict() for finding in first.values()]


def gentler(attacks: Iterable[str]) -> str:
    """The keys to lower when these attacks are too loud: each one's first, and its length."""
    keys = [next(iter(ATTACKS[name].space), STEPS) for name in attacks if name in ATTACKS]
    return " or ".join(dict.fromkeys([*keys, STEPS]))
