"""Who gets which of the training examples that burn-in left over."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from accum.config.schema import Config
from accum.data.dataset import Dataset, Examples
from accum.defences.registry import links_of
from accum.errors import InputError

CALIBRATION_SHARE = 0.25  # of examples in time order


class Pools(NamedTuple):
    """Which training examples are streamed, which calibrate a defence, and which it trusts."""

    stream: Examples
    calibration: Examples
    """Unless the data has an order, the stream's own examples, drawn into other batches."""
    trusted: list[Examples]
    """For each link of the defence."""


def pools_of(config: Config, data: Dataset) -> Pools:
    pool = data.train.select(slice(-config.unseen(len(data.train)), None))
    links = links_of(config.defence, config.attack.setting)
    counts = [link.kind.reserves(link.config, len(pool)) for link in links]
    kept = max(counts, default=0)
    left = len(pool) - kept
    if left < config.round_size:
        source = "train" if len(pool) == len(data.train) else "are in the stream (data.stream)"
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
