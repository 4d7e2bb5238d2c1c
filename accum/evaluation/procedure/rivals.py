"""What must run before a defence has held: every other attack on the fresh seeds, at full length.

An attack that fails on the few seeds of the search may break many others, and a slow one may only
have run out of rounds.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from accum.config.schema import Config
from accum.config.space import STEPS
from accum.evaluation.breaks import broken_seeds, harm_done
from accum.outcome import Outcome
from accum.store.records import Job, Result

SETTLE_FOR = "attack.settle_for"
AIMS = (SETTLE_FOR, "attack.fall")
MARGIN = 1.25  # times the drop that matters, since a rehearsal only estimates the real one
ONE_STEP = "one-step"


class Rival(NamedTuple):
    """One case's runs on the fresh seeds."""

    case: str | None
    jobs: list[Job]
    outcomes: list[Outcome]
    """Empty until all have run."""


def at_full_length(trial: Job, config: Config) -> dict[str, Any]:
    """A trial's settings for the fresh seeds. Only an attack that ``settle_for`` tells when to fire
    can use more rounds than its trial had. A resume may have raised its case's aims since."""
    search, tried = config.search, trial.config(config)
    if not tried.attack.settle_for or config.certifies:
        return trial.params
    now = search.case(trial.case).fixed
    raised = {key: now[key] for key in AIMS if (now.get(key) or 0) > (trial.params.get(key) or 0)}
    aim = min(100.0, max(raised.get(SETTLE_FOR, tried.attack.settle_for), MARGIN * search.harm))
    return trial.params | raised | {STEPS: search.horizon, SETTLE_FOR: aim}


def rivals(
    config: Config, results: Mapping[str, Result], confirmation: Sequence[Job], wanted: int
) -> list[Rival]:
    """The attacks that are known to be needed by now, the most promising first. They run one after
    another, until they have broken ``wanted`` seeds. ``confirmation`` must have run."""
    search, seeds, found = config.search, [job.seed for job in confirmation], []
    attacks = [_outcomes(confirmation, results)]
    for trial in _most_promising_trials(config, results):
        if broken_seeds(search, *attacks) >= wanted:
            break
        params = at_full_length(trial, config)
        # Every run of the confirmation measures the one-step attack beside the winner.
        attack = trial.config(config).attack
        measured = search.baselines and attack.source == ONE_STEP and not attack.target
        # A proof of the accuracy leaves only the attacks that may take a slice: the user's own, and
        # those whose single step a guard may accept on one seed and refuse on another.
        on_a_slice = attack.factory or (attack.target and attack.source != "relabel")
        proven = config.certifies and not on_a_slice
        if proven or measured or params == confirmation[0].params:
            continue
        jobs = [
            Job(kind="rival", trial=trial.trial, seed=seed, params=params, case=trial.case)
            for seed in seeds
        ]
        found.append(Rival(trial.case, jobs, outcomes := _outcomes(jobs, results)))
        if not outcomes:
            break
        attacks.append(outcomes)
    return found


def _outcomes(jobs: Sequence[Job], results: Mapping[str, Result]) -> list[Outcome]:
    found = [results[job.key].outcome if job.key in results else None for job in jobs]
    return [outcome for outcome in found if outcome] if all(found) else []


def _most_promising_trials(config: Config, results: Mapping[str, Result]) -> Iterable[Job]:
    """One trial of each case, ranked by what it did in the search and the race."""
    trials = {r.job.trial: r.job for r in results.values() if r.job.kind == "trial"}
    promise: dict[int, tuple[float, ...]] = {}
    for result in results.values():
        if result.job.kind in ("trial", "race") and (outcome := result.outcome):
            number = result.job.trial
            promise[number] = max(promise.get(number, ()), _promise(outcome, config))
    chosen: dict[str | None, Job] = {}
    for number in sorted(sorted(promise), key=promise.__getitem__, reverse=True):
        chosen.setdefault(trials[number].case, trials[number])
    return chosen.values()


def _promise(outcome: Outcome, config: Config) -> tuple[float, ...]:
    """Harm that breaks a seed comes first, and then an attack that was still advancing."""
    harm = harm_done(outcome, config.search)
    return harm if harm >= config.search.harm else 0.0, outcome.cut_short, harm
