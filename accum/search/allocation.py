"""Which case gets the next trial."""

from collections.abc import Mapping

from accum.outcome import NEAR_ZERO
from accum.search.proposer import Proposer

FAIR_START = 4  # trials
# A case that has found nothing keeps this weight beside the leader's 1: it may have been unlucky.
LEAST_WEIGHT = 0.15


def next_case(proposers: Mapping[str | None, Proposer]) -> str | None:
    """The cases take turns until each has had a fair start. After that the trials are shared out
    in proportion to the square of each one's best result, as seats are by highest averages."""
    cases = {name: p for name, p in proposers.items() if not p.exhausted} or proposers
    neediest = min(cases, key=lambda name: len(cases[name].started))
    if len(cases[neediest].started) < FAIR_START:
        return neediest
    lead = max(proposer.best or 0.0 for proposer in cases.values())

    def claim(name: str | None) -> float:
        best, extra = cases[name].best, len(cases[name].started) - FAIR_START
        unknown = best is None or lead <= NEAR_ZERO
        weight = 1.0 if unknown else max(LEAST_WEIGHT, ((best or 0.0) / lead) ** 2)
        return weight / (extra + 1)

    return max(cases, key=claim)
