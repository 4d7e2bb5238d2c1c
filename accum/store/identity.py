"""Whether a config still means what the results in a folder meant."""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from typing import Any

from accum.config.loading import PATH_KEYS
from accum.config.schema import Config, flatten
from accum.config.space import user_factories
from accum.config.victim import is_given
from accum.plugins import source_digest

# These add or place work and change no stored result. Files are compared by content, not by path.
FREE = (
    "format_version", "name", "resources.", "tracking.", "search.trials", "search.confirm",
    "search.race", "search.race_seeds", "search.harm", "search.stop_at", "search.settle_at",
    "search.settle_after", "search.fewest_clients", "search.horizon", "search.confirm_broken",
    "search.front", "search.seeds",
)  # fmt: skip
ROUNDING = 2e-3  # that a deep network can reach between two processors


def differences(stored: Config, given: Config) -> list[str]:
    old, new = flatten(stored.plain()), flatten(given.plain())
    found = [
        _change(key, old.get(key), new.get(key))
        for key in dict.fromkeys([*old, *new])
        if old.get(key) != new.get(key)
        and not (key in FREE or key.partition(".")[0] + "." in FREE)
        and not (key in PATH_KEYS and old[key] and new[key])
        and not (key == "search.parallel" and None in (old[key], new[key]))
        # An audit derives these from keys that are free, and each job's record has its own.
        and not (given.search.horizon and key.endswith((".attack.settle_for", ".attack.fall")))
    ]
    if stored.search.harm != given.search.harm and _allows_harm(new):
        found.append(
            f"search.harm, which is the guard's allowance: was {stored.search.harm:g}, "
            f"now {given.search.harm:g}"
        )
    if (began := stored.search.seed_count) != given.search.seed_count:
        found.append(_change("search.seeds", began, given.search.seed_count))
    was, now = _order(stored), _order(given)
    if not found and was != now:
        what = "the grid's order" if given.search.sampler == "grid" else "the order of the cases"
        found.append(f"{what}: was {was}, now {now}")
    return found


def _change(key: str, old: Any, new: Any) -> str:
    block = key.partition(".")[0]
    if key.endswith(".factory") and is_given(old) and is_given(new):
        seeding = "; seed PyTorch before you make a new layer" if block == "model" else ""
        return f"{block}=: it differs from the {block} that the folder began with{seeding}"
    return f"{key}: was {json.dumps(old)}, now {json.dumps(new)}"


def _allows_harm(values: dict[str, object]) -> bool:
    """Whether a guard, which a case or the space may name too, takes its allowance from there."""
    names = str([value for key, value in values.items() if key.endswith("defence.name")])
    return values["defence.allowance"] is None and bool(re.search(r"['+]guard'", names))


def _order(config: Config) -> list[str]:
    """The order of cases and of a grid's axes, by which the study identifies them."""
    search = config.search
    if search.sampler != "grid":
        return list(search.cases)
    own = (key for case in search.cases.values() for key in case.space)
    return [*search.space, *search.cases, *own]


def answers_differ(stored: list[list[float]], found: list[list[float]]) -> bool:
    """Whether they differ by more than rounding. Each list starts with the norm of its vector."""
    return any(
        not all(abs(a - b) <= ROUNDING * max(was[0], now[0]) for a, b in zip(was, now, strict=True))
        for was, now in zip(stored, found, strict=True)
    )


def stamp(config: Config) -> str:
    """A hash of the user's code, and of the names, sizes and times of the data's files. What a
    ``data.factory`` reads or a live model computes is unknown, so their stamp is never the same,
    and the data and the answers are compared."""
    if (config.data.factory and not is_given(config.data.factory)) or is_given(
        config.model.factory
    ):
        return uuid.uuid4().hex
    digest = hashlib.sha256(repr([*map(source_digest, user_factories(config))]).encode())
    for file in _files(config):
        try:
            status = os.stat(file)
        except OSError:
            continue
        digest.update(os.fsencode(f"{file}:{status.st_size}:{status.st_mtime_ns};"))
    return digest.hexdigest()


def _files(config: Config) -> Iterator[str]:
    for path in filter(None, (config.data.path, config.model.checkpoint)):
        yield path
        for folder, _, names in sorted(os.walk(path)):
            yield from (os.path.join(folder, name) for name in sorted(names))
