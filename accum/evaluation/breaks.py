"""What a broken seed is, how a run counts in a mean, and the seeds on which a trial runs again."""

from collections.abc import Iterable

from accum.config.schema import Config
from accum.outcome import Outcome, Point
from accum.seeds import derive
from accum.store.records import Job, Kind

BREAKS = 2  # fresh seeds, from which a defence counts as broken


def unseen_drop(point: Point, measure: str) -> float:
    """A drop as it enters a mean: an attack that was caught did no damage."""
    return (getattr(point, measure) or 0.0) if point.feasible else 0.0


def one_step_drop(outcome: Outcome) -> float:
    """One step on the burn-in model, which counts unless that model was under the floor."""
    direct = outcome.baselines.drop_direct if outcome.baselines else None
    return direct if direct is not None and outcome.caught_at != 0 else 0.0


def worst_drop(outcome: Outcome) -> float:
    return max(unseen_drop(outcome.last, "drop"), one_step_drop(outcome))


def broken_seeds(outcomes: Iterable[Outcome], harm: float) -> int:
    """How many of these runs lost ``harm`` points or more in one step, with no earlier alarm.

    The step is the attack's trigger or, where the run measured it, the one-step attack.
    """
    return sum(worst_drop(outcome) >= harm for outcome in outcomes)


def repeat_seeds(config: Config) -> list[int]:
    return [(config.seed + offset) % 2**31 for offset in range(1, config.search.repeats)]


def repeats_of(job: Job, config: Config) -> list[Job]:
    return [
        Job(kind="repeat", trial=job.trial, seed=seed, params=job.params, case=job.case)
        for seed in repeat_seeds(config)
    ]


def fresh_seeds(config: Config, kind: Kind) -> list[int]:
    """Each purpose has seeds of its own, so the confirmation's take no part in any choice."""
    search = config.search
    racing = search.race_seeds if search.leaders or search.stop_at else 0
    count = search.confirm if kind == "confirmation" else racing
    return [derive(config.seed, kind, index) for index in range(count)]
