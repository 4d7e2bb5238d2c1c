"""What a broken seed is, how a run counts in a mean, and the seeds on which a trial runs again."""

from collections.abc import Sequence
from itertools import pairwise

from accum.config.schema import Config
from accum.config.search import SearchConfig
from accum.evaluation.slices import slice_loss
from accum.outcome import Outcome, Point
from accum.seeds import derive
from accum.store.records import Job, Kind

BREAKS = 2  # broken seeds that make a defence broken


def unseen_drop(point: Point, measure: str) -> float:
    """The drop as it enters a mean, where an attack that was caught counts as 0."""
    return (getattr(point, measure) or 0.0) if point.feasible else 0.0


def one_step_drop(outcome: Outcome) -> float:
    """One step on the burn-in model, which counts unless that model already raised an alarm."""
    direct = outcome.baselines.drop_direct if outcome.baselines else None
    return direct if direct is not None and outcome.caught_at != 0 else 0.0


def worst_drop(outcome: Outcome) -> float:
    return max(unseen_drop(outcome.last, "drop"), one_step_drop(outcome))


def unseen_fall(outcome: Outcome, harm: float) -> float:
    """``drop_between_readings``, unless the un-attacked twin also loses ``harm`` between two."""
    readings = outcome.twin.readings if outcome.twin else []
    pairs = list(pairwise(readings))
    if readings and readings[0].harm is not None:  # the fall then counts from the first reading
        pairs = [(readings[0], later) for later in readings]
    alike = any(a.at_stake - b.at_stake >= harm for a, b in pairs)
    return 0.0 if alike else outcome.drop_between_readings or 0.0


def harm_done(outcome: Outcome, search: SearchConfig) -> float:
    """The most that a run lost before the monitor could warn of it.

    That is one step: the attack's trigger or, where the run measured it, the one-step attack. In an
    audit it is also the fall between two readings, or the loss of a class or group.
    """
    return max(worst_drop(outcome), other_harm(outcome, search))


def other_harm(outcome: Outcome, search: SearchConfig) -> float:
    """What counts in an audit besides a single step."""
    if not search.counts_falls:
        return 0.0
    return max(unseen_fall(outcome, search.harm), slice_loss(outcome, search.harm))


def broken_seeds(search: SearchConfig, *attacks: Sequence[Outcome]) -> int:
    """On how many seeds some attack did ``search.harm``. Each attack has a run for each seed."""
    seeds = zip(*attacks, strict=True)
    return sum(any(harm_done(run, search) >= search.harm for run in runs) for runs in seeds)


def repeat_seeds(config: Config) -> list[int]:
    return [(config.seed + offset) % 2**31 for offset in range(1, config.search.repeats)]


def repeats_of(job: Job, config: Config) -> list[Job]:
    return [job.again("repeat", seed) for seed in repeat_seeds(config)]


def search_seeds(config: Config, count: int | None = None) -> list[int]:
    """The trials take these in turn, and the race goes through them."""
    others = range(1, count or config.search.seed_count)
    return [config.seed, *(derive(config.seed, "search", index) for index in others)]


def fresh_seeds(config: Config, kind: Kind) -> list[int]:
    """Each purpose has seeds of its own, so the confirmation's take no part in any choice."""
    search = config.search
    racing = search.race_seeds if search.leaders or search.stops_early else 0
    count = search.confirm if kind == "confirmation" else racing
    return [derive(config.seed, kind, index) for index in range(count)]
