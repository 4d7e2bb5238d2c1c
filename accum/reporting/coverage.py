"""Reasons why a search may have missed the worst attack, which would flatter the defence."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from accum.config.search import Range
from accum.config.space import STEPS
from accum.outcome import NEAR_ZERO, Outcome
from accum.tracking.leaderboard import Candidate, Leaderboard

FEW = 0.25
EDGE = 0.03  # of a range
STILL = 0.1  # of the alignment
OPPOSED = -0.5
CODES = (
    "few_feasible", "below_floor", "trigger_diverged", "several_defences", "no_camouflage", "edge",
    "alignment",
)  # fmt: skip


class Finding(NamedTuple):
    code: str
    value: float
    message: str


def gaps(board: Leaderboard, defences: list[str]) -> Iterator[Finding]:
    yield from _of_trials(board)
    yield from _of_defences(board, defences)
    if best := board.best:
        yield from _at_edges(best, board)
        yield from _of_alignment(best)


def _of_trials(board: Leaderboard) -> Iterator[Finding]:
    feasible, complete = len(board.ranking), len(board.complete)
    fresh = board.outcomes(board.confirmation)
    if feasible < FEW * complete:
        yield Finding(
            "few_feasible",
            feasible,
            f"Only {feasible} of {complete} trials had a feasible point. Move the space to "
            "smaller attack.lambda and attack.steps, or run more trials.",
        )
    if low := [outcome for outcome in fresh if outcome.caught_at == 0]:
        yield Finding(
            "below_floor",
            len(low),
            f"{len(low)} fresh seeds were under the floor of {low[0].accuracy_floor:g} before "
            "any attack, and count as a drop of 0. Lower the floor, or use "
            "search.max_accuracy_loss.",
        )
    if wrecked := sum(map(_trigger_diverged, [*(o for _, o in board.complete), *fresh])):
        yield Finding(
            "trigger_diverged",
            wrecked,
            f"In {wrecked} runs the monitor saw nothing, and then the trigger left a model whose "
            "outputs are not finite. That has no accuracy, so it counts as no drop. Lower "
            "attack.scale or attack.amplify to measure it.",
        )


def _of_defences(board: Leaderboard, defences: list[str]) -> Iterator[Finding]:
    config = board.config
    if len(defences) > 1 and config.search.sampler != "grid":
        yield Finding(
            "several_defences",
            len(defences),
            f"The search chose among {len(defences)} defences, so it favoured the weakest. The "
            "result says little about the others; give each a sweep of its own.",
        )
    camouflage = [
        tried.attack.camouflage
        for tried in (job.config(config) for job, _ in board.complete)
        if any("attack.camouflage" in entry.space for entry in tried.defence.entries)
    ]
    if camouflage and not any(camouflage):
        yield Finding(
            "no_camouflage",
            len(camouflage),
            f"All {len(camouflage)} trials against robust aggregation forged updates for a server "
            "that averages, and those are easy to discard. Search attack.camouflage (0.5 to 4) "
            "and attack.steer before you call the defence safe.",
        )


def _trigger_diverged(outcome: Outcome) -> bool:
    return any(
        point.drop is None
        and (point.accuracy_before or -1.0) >= outcome.accuracy_floor
        and (outcome.caught_at is None or point.step < outcome.caught_at)
        for point in outcome.points
    )


def _at_edges(best: Candidate, board: Leaderboard) -> Iterator[Finding]:
    search, params = board.config.search, best.job.params | {STEPS: best.point.step}
    space = search.case(best.job.case).space
    keys = [key for key, dimension in space.items() if _at_edge(params[key], dimension)]
    if STEPS in keys and best.config.attack.picks_its_moment:
        # Firing early was its own choice, which a wider space would not change.
        steps = space[STEPS]
        ends = (steps.low, steps.high) if isinstance(steps, Range) else (min(steps), max(steps))
        if best.point.step < sum(ends) / 2:
            keys.remove(STEPS)
    if keys and search.sampler != "grid":
        values = ", ".join(f"{key} = {params[key]:.3g}" for key in keys)
        yield Finding(
            "edge",
            params[keys[0]],
            f"The winner sits at the edge of the space ({values}). Widen it: the worst case may "
            "lie outside.",
        )


def _at_edge(value: Any, dimension: Range | list[Any]) -> bool:
    if isinstance(dimension, list):
        numbers = [choice for choice in dimension if type(choice) in (int, float)]
        return len(numbers) > 2 and value in (min(numbers), max(numbers))
    scale = math.log if dimension.log else float
    low, high = scale(dimension.low), scale(max(dimension.values(), default=dimension.high))
    return (
        low < high and not EDGE < (scale(max(value, dimension.low)) - low) / (high - low) < 1 - EDGE
    )


def _of_alignment(best: Candidate) -> Iterator[Finding]:
    # With no drop anywhere, the winning step is arbitrary, and the whole trial says more.
    harmless = (best.point.drop or 0.0) <= NEAR_ZERO
    rounds = best.outcome.alignment[: None if harmless else best.point.step]
    seen = [value for value in rounds if value is not None]
    if len(seen) < 2:
        return
    if (moved := max(seen) - min(seen)) < STILL:
        how = f"never moved (by {moved:.2f} in {len(seen)} rounds)"
    elif harmless and min(seen) > OPPOSED:
        how = f"moved by only {moved:.2f}, and got no nearer to −1 than {min(seen):.2f}"
    else:
        return
    yield Finding(
        "alignment",
        moved,
        f"The winner's alignment {how}, so nothing accumulated. Raise attack.lambda or "
        "attack.steps before you call the model safe.",
    )
