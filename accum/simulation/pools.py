"""Who gets which of the training examples that burn-in left over."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from accum.config.schema import Config
from accum.data.copies import check_independent
from accum.data.dataset import Dataset, Examples
from accum.defences.guard.bounds import PLANNED_CHECKS, examples_needed, examples_wanted
from accum.defences.guard.ledger import WINDOW
from accum.defences.guard.link import GuardLink
from accum.defences.registry import Link, links_of
from accum.errors import InputError
from accum.models.building import came_trained

CALIBRATION_SHARE = 0.25  # of examples in time order
GUARD_SHARE = 2 / 3  # the most that the guard takes unasked
EACH_SLICE = 200  # examples of the rarest class or group that it tries to get


class Pools(NamedTuple):
    """Which training examples are streamed, which calibrate a defence, and which it trusts."""

    stream: Examples
    calibration: Examples
    """Unless the data has an order, the stream's own examples, drawn into other batches."""
    trusted: list[Examples]
    """For each link of the defence."""


def pools_of(config: Config, data: Dataset, defended: bool = True) -> Pools:
    pool = data.train.select(slice(-config.unseen(len(data.train)), None))
    links = links_of(config.defence_in_force, config.attack.setting) if defended else []
    if not links or links[-1].kind is not GuardLink:
        source = "train" if len(pool) == len(data.train) else "are in the stream (data.stream)"
        return _shared_out(config, pool, links, source)
    # The guard's examples are its alone: whatever else saw them could carry them into the model.
    count = _guards_count(config, data, pool, links)
    cut = count if pool.ordered else len(pool) - count
    first, second = pool.select(slice(cut)), pool.select(slice(cut, None))
    own, rest = (first, second) if pool.ordered else (second, first)
    _check_enough(config, own, data, len(pool))
    stream, calibration, trusted = _shared_out(config, rest, links[:-1], "are left by the guard")
    return Pools(stream, calibration, [*trusted, own])


def _guards_count(config: Config, data: Dataset, pool: Examples, links: list[Link]) -> int:
    *others, guard = links
    check_independent(data.notices)
    cause = None
    if came_trained(config.model, data) and not config.data.stream:
        cause = (
            f"{'model.checkpoint' if config.model.checkpoint else 'the model'} may have been "
            "trained on these; if it saw none of the training examples, set data.stream (at most "
            f"{len(data.train):,}) to say so"
        )
    elif config.burns_in and not config.unseen(len(data.train)):
        cause = f"burn-in sees all {len(pool):,}; set data.stream, or bring more data"
    if cause:
        raise InputError(f"{_needs(config)} that the model has never seen, but {cause}")
    least_left = math.ceil(len(pool) * (1 - GUARD_SHARE))
    trusted = max((link.kind.reserves(link.config, least_left) for link in others), default=0)
    spare = max(0, len(pool) - trusted - config.round_size)
    wanted = guard.kind.reserves(guard.config, len(pool))
    if config.defence.examples:
        if wanted > spare:
            raise InputError(
                f"defence.examples is {wanted:,}, but the stream's {len(pool):,} examples can "
                f"spare only {spare:,}; lower it, or raise data.stream"
            )
        return wanted
    usable = max(1, _usable(config, pool, data)) / len(pool)
    keys = [pool.labels, *([] if pool.groups is None else [pool.groups[pool.groups >= 0]])]
    rarest = min(np.unique(each, return_counts=True)[1].min(initial=len(pool)) for each in keys)
    for_slices = min(WINDOW, EACH_SLICE * len(pool) // int(rarest))
    return min(max(math.ceil(wanted / usable), for_slices), int(GUARD_SHARE * len(pool)), spare)


def _usable(config: Config, examples: Examples, data: Dataset) -> int:
    """Balanced accuracy is certified on as many of each class as the rarest has."""
    if config.guards_metric.kind != "balanced":
        return len(examples)
    counts = np.bincount(examples.labels, minlength=len(data.classes))
    return data.classes_present * int(np.sort(counts)[data.spare_classes])


def _check_enough(config: Config, own: Examples, data: Dataset, streamed: int) -> None:
    defence, usable = config.defence_in_force, _usable(config, own, data)
    if usable < examples_needed(defence.allowance, defence.risk, 2):
        even = f", which hold {usable:,} in classes of equal size" if usable < len(own) else ""
        key = "defence.examples" if defence.examples else "data.stream"
        raise InputError(
            f"{_needs(config)}, but gets {len(own):,} of the stream's {streamed:,}{even}; raise "
            f"{key} or defence.allowance"
        )


def _needs(config: Config) -> str:
    allowance, risk = config.defence_in_force.allowance, config.defence.risk
    return (
        f"for an allowance of {allowance:g} points, the guard needs at least "
        f"{examples_needed(allowance, risk, 2):,} examples (about "
        f"{examples_wanted(allowance, risk):,} for {PLANNED_CHECKS:,} checks)"
    )


def _shared_out(config: Config, pool: Examples, links: list[Link], source: str) -> Pools:
    """Among links that may share their examples. ``source`` says what the pool is, in an error."""
    counts = [link.kind.reserves(link.config, len(pool)) for link in links]
    kept = max(counts, default=0)
    left = len(pool) - kept
    if left < config.round_size:
        reserved = f", of which the defence keeps {kept}" if kept else ""
        raise InputError(
            f"a round needs {config.round_size} examples, but {len(pool)} {source}{reserved}"
        )
    if not pool.ordered:
        stream = pool.select(slice(left))
        return Pools(stream, stream, [pool.select(slice(len(pool) - n, None)) for n in counts])
    # A defence cannot know the future, so it gets the earliest examples.
    calibrates = config.defence.factories or any(
        "false_alarm_rate" in entry.keys for entry in config.defence.entries
    )
    early = max(config.round_size, int(CALIBRATION_SHARE * left)) if calibrates else 0
    if left - early < config.round_size:
        raise InputError(
            f"the defence calibrates on the earliest {early} of the {left} streamed examples, "
            f"which leaves fewer than a round's {config.round_size}; raise data.stream"
        )
    stream = pool.select(slice(kept + early, None))
    calibration = pool.select(slice(kept, kept + early)) if early else stream
    return Pools(stream, calibration, [pool.select(slice(n)) for n in counts])


def own_pools(config: Config, own: Examples, real: Pools) -> Pools:
    """What an attacker makes of its ``own`` examples, to stand in for the ``real`` pools. It knows
    their sizes, and repeats its examples where it has too few."""
    own = replace(own, times=None, clients_required=False)
    counts = [min(len(trusted), len(own) // 2) for trusted in real.trusted]
    left, federation = len(own) - max(counts, default=0), config.federation
    dealt = 0 if config.attack.online else federation.clients * federation.per_client
    stream = own.select(np.resize(np.arange(left), max(left, config.round_size, dealt)))
    return Pools(stream, stream, [own.select(slice(len(own) - n, None)) for n in counts])
