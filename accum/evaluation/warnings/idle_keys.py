"""Searched keys that made no difference, so that the search was narrower than it looks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from accum.config.relevance import why_unread
from accum.config.schema import Config
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.warnings.findings import Finding
from accum.outcome import Outcome
from accum.store.records import Job

Trials = Sequence[tuple[Job, Outcome]]
NEARLY_ALL = 0.75
OVERRIDERS = {"attack.lambda": "attack.steer", "attack.steps": "attack.fire_at"}


def idle_keys(board: Leaderboard) -> Iterator[Finding]:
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
