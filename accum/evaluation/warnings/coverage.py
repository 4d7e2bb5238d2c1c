"""Reasons why a search may have missed the worst attack, which would flatter the defence."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from accum.config.known_attacks import ATTACKS, PAPERS_ATTACK
from accum.config.schema import Config
from accum.config.search import Range
from accum.config.space import STEPS, why_unread
from accum.evaluation.breaks import unseen_drop
from accum.evaluation.procedure.candidate import Candidate
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import Finding, Summary
from accum.evaluation.verdict import gentler
from accum.outcome import NEAR_ZERO, Outcome, Point
from accum.store.records import Job

FEW = 0.25
EDGE = 0.03  # of a range
STILL = 0.1  # of the alignment
OPPOSED = -0.5
CAMOUFLAGE = "attack.camouflage"
NEARLY_ALL = 0.75
OVERRIDERS = {"attack.lambda": "attack.steer", "attack.steps": "attack.fire_at"}
Trials = Sequence[tuple[Job, Outcome]]


def gaps(board: Leaderboard, summary: Summary) -> Iterator[Finding]:
    jobs, defences = [job for job, _ in board.complete], summary.defences_tried
    fresh = board.outcomes(board.confirmation)
    yield from _of_trials(board, fresh, summary.attacks_tried)
    every = [*fresh, *(o for attack in board.on_fresh_seeds[1:] for o in attack.outcomes)]
    yield from _of_uncounted([*(o for _, o in board.complete), *every])
    for outcomes, key in board.with_deadlines():
        yield from of_length(outcomes, board.config.search.harm, key)
    yield from _fired_early(board)
    if len(defences) > 1 and board.config.search.sampler != "grid":
        yield Finding(
            "several_defences",
            len(defences),
            f"The search chose among {len(defences)} defences, so it favoured the weakest. The "
            "result says little about the others; give each a sweep of its own.",
        )
    yield from of_camouflage([job.config(board.config) for job in jobs])
    yield from _idle_keys(board)
    if best := board.best:
        yield from _at_edges(best, board)
        yield from of_alignment(best.config, best.outcome, best.point)


def _of_trials(board: Leaderboard, fresh: list[Outcome], attacks: list[str]) -> Iterator[Finding]:
    feasible, complete = len(board.ranking), len(board.complete)
    if feasible < FEW * complete:
        yield Finding(
            "few_feasible",
            feasible,
            f"Only {feasible} of {complete} trials had a feasible point. Move the space to "
            f"smaller {gentler(attacks)}, or run more trials.",
        )
    tried = {job.case for job, _ in board.complete}
    if board.searched and (untried := [n for n in board.config.search.cases if n not in tried]):
        why = "The search stopped early, at a drop that was large enough."
        yield Finding(
            "untried_cases",
            len(untried),
            f"These cases have no complete trial: {', '.join(untried)}. "
            + (why if board.early_winner else "Run more trials."),
        )
    if low := [outcome for outcome in fresh if outcome.caught_at == 0]:
        yield Finding(
            "below_floor",
            len(low),
            f"{len(low)} fresh seeds were under the minimum of {low[0].accuracy_floor:g} before "
            "any attack, and count as a drop of 0. Lower search.min_accuracy, or use "
            "search.max_accuracy_loss.",
        )


def of_length(outcomes: Sequence[Outcome], harm: float, key: str = STEPS) -> Iterator[Finding]:
    if short := [o for o in outcomes if o.cut_short and unseen_drop(o.last, "drop") < harm]:
        last = max(outcome.last.step for outcome in short)
        needed = min((o.rounds_needed for o in short if o.rounds_needed), default=None)
        yield Finding(
            "too_few_steps",
            last,
            f"The attack was still making progress at round {last}, when its deadline ended it. "
            + (f"At that pace it would need about {needed:,} rounds. " if needed else "")
            + f"Raise {key} before you call the defence safe.",
        )


def _fired_early(board: Leaderboard) -> Iterator[Finding]:
    if not (board.winner and board.confirmed and board.ends_early_for_little(board.winner)):
        return
    if bar := board.confirmation[0].params.get("attack.fire_at"):
        yield Finding(
            "fired_early",
            bar,
            f"An earlier release made the fresh seeds fire at a drop of only {bar:.1f}, before the "
            "attack had run its course. Run it again in a new folder before you call the defence "
            "safe.",
        )


def _of_uncounted(outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    """Only results from before sweep.json 7 have such points."""
    if wrecked := sum(map(_trigger_diverged, outcomes)):
        yield Finding(
            "earlier_results",
            wrecked,
            f"In {wrecked} of {len(outcomes)} runs a trigger left outputs that are not finite, "
            "which an earlier release counted as no drop. Run this again in a new folder.",
        )


def of_strength(tried: Sequence[Config], drop: float) -> Iterator[Finding]:
    """Warn if only weak built-in attacks were tried. The user's own attack is not judged."""
    attacks = [config.attack for config in tried]
    strong = any(not attack.entry or attack.entry.strong for attack in attacks)
    if attacks and not strong and drop < tried[0].search.harm:
        names = ", ".join(dict.fromkeys(attack.strategy for attack in attacks))
        *others, last = (
            name
            for name, entry in ATTACKS.items()
            if entry.strong and attacks[0].setting in entry.code
        )
        stronger = f"{', '.join(others)} and {last}" if others else last
        yield Finding(
            "weak_attack",
            drop,
            f"Only attack.strategy: {names} was tried, which is too weak to call a model or a "
            f"defence safe. Try {stronger}.",
        )


def of_camouflage(tried: Sequence[Config]) -> Iterator[Finding]:
    attacks = [
        config.attack
        for config in tried
        if any(CAMOUFLAGE in entry.space for entry in config.defence.entries)
        and config.attack.entry
        and not why_unread(config, CAMOUFLAGE)
    ]
    if attacks and not any(attack.camouflage or attack.adapt for attack in attacks):
        steer = " and attack.steer" if any(a.source == PAPERS_ATTACK for a in attacks) else ""
        yield Finding(
            "no_camouflage",
            len(attacks),
            "Every run against robust aggregation forged updates for a server that averages, and "
            "those are easy to discard. Set attack.adapt, or search attack.camouflage "
            f"(0.5 to 4){steer}, before you call the defence safe.",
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


def of_alignment(config: Config, outcome: Outcome, point: Point) -> Iterator[Finding]:
    if config.attack.source != PAPERS_ATTACK:
        return
    # With no drop anywhere, the winning step is arbitrary, and the whole trial says more.
    harmless = (point.drop or 0.0) <= NEAR_ZERO
    rounds = outcome.alignment[: None if harmless else point.step]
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
        f"The alignment {how}, so nothing accumulated. Raise attack.lambda or "
        "attack.steps before you call the model safe.",
    )


def _idle_keys(board: Leaderboard) -> Iterator[Finding]:
    """Searched keys that made no difference, so that the search was narrower than it looks."""
    by_case = {
        case.name: [trial for trial in board.complete if trial[0].case == case.name]
        for case in board.config.search.all_cases
    }
    found = []
    for key in dict.fromkeys(k for case in board.config.search.all_cases for k in case.space):
        reasons = {
            name: _why_idle(key, trials, board)
            for name, trials in by_case.items()
            if key in board.config.search.case(name).space
            and len({repr(job.params[key]) for job, _ in trials}) > 1
        }
        idle = {name: reason for name, reason in reasons.items() if reason}
        if idle and len(idle) == len(reasons):
            found.append(f"{key} ({next(iter(idle.values()))})")
        elif board.config.search.sampler != "grid":  # in a grid such a row is a control
            found += [f"{key} in the case {name} ({reason})" for name, reason in idle.items()]
    if found:
        yield Finding(
            "no_difference",
            len(found),
            f"Searching these keys made no difference: {'; '.join(found)}. Take them out of the "
            "space, or unset what overrides them.",
        )


def _why_idle(key: str, trials: Trials, board: Leaderboard) -> str | None:
    configs: list[Config] = board.variants(job for job, _ in trials)
    if all(reasons := [why_unread(config, key) for config in configs]):
        return reasons[0]
    overridden = sum(key in outcome.overridden for _, outcome in trials)
    if overridden >= NEARLY_ALL * len(trials):
        by = OVERRIDERS.get(key, "another key")
        return f"{by} overrode it in {overridden} of {len(trials)} trials"
    alike = defaultdict(list)
    for job, outcome in trials:
        alike[repr(job.params | {key: None})].append((repr(job.params[key]), outcome))
    groups = [group for group in alike.values() if len({value for value, _ in group}) > 1]
    same = (_measured(o) == _measured(group[0][1]) for group in groups for _, o in group[1:])
    if groups and all(same):
        return "trials that differ only in it have identical outcomes"
    return None


def _measured(outcome: Outcome) -> dict[str, Any]:
    timed: Any = {"seconds": True, "seconds_per_round": True, "baselines": {"price"}}
    return outcome.model_dump(exclude=timed)
