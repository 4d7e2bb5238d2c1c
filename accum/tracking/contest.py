"""Whether a trial has ended a search early, under ``search.stop_at`` and ``search.settle_at``."""

from collections.abc import Iterator
from statistics import median_low
from typing import TYPE_CHECKING, NamedTuple

from accum.tracking.candidate import Candidate
from accum.tracking.reruns import counted

if TYPE_CHECKING:
    from accum.tracking.leaderboard import Leaderboard


class Contest(NamedTuple):
    contenders: list[Candidate]
    """The trials that reached a bar, up to the first that other seeds have not refuted."""
    fallen: Candidate | None


def contest(board: "Leaderboard") -> Contest:
    tried: dict[int, Candidate] = {}
    for candidate, bar in _claims(board):
        tried[candidate.job.trial] = candidate
        if board.missing(jobs := board.racing(candidate)):
            break
        # One lucky seed can lift the mean, so most of them must be broken too.
        usual = median_low(counted(outcome.last, "drop") for outcome in board.outcomes(jobs))
        if board.mean_of(jobs) >= bar and usual >= min(bar, board.config.search.harm):
            return Contest([*tried.values()], candidate)
    return Contest([*tried.values()], None)


def _claims(board: "Leaderboard") -> Iterator[tuple[Candidate, float]]:
    """Each trial with a bar that it has reached, in an order that later results only add to."""
    search = board.config.search
    if not search.stop_at:
        return
    found = {candidate.job.trial: candidate for candidate in board.ranking}
    untried = {case.name for case in search.all_cases}
    waiting: list[Candidate] = []
    for result in sorted(board.trials, key=lambda result: result.finished):
        untried.discard(result.job.case)
        if candidate := found.get(result.job.trial):
            waiting.append(candidate)
            if candidate.value >= search.stop_at:
                yield candidate, search.stop_at
        if search.settle_at and not untried:
            waiting.sort(key=lambda candidate: -candidate.value)
            yield from ((c, search.settle_at) for c in waiting if c.value >= search.settle_at)
            waiting = []
