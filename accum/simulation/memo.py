"""Results of clean rounds that a worker keeps, since every attack on a seed needs the same ones."""

import copy
import json
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from accum.config.schema import Config
from accum.models.precision import in_bfloat16

Found = TypeVar("Found")

# All that a round with no attacker depends on.
BLOCKS = (
    "format_version", "seed", "data", "model", "burn_in", "victim", "federation", "defence",
    "monitor", "harm", "resources",
)  # fmt: skip
KEYS = ("attack.setting", "search.harm", "search.min_accuracy", "search.max_accuracy_loss")


class Memo(NamedTuple):
    kept: dict[Hashable, Any] | None = None
    """It must not outlive the data and the model that it was filled on."""
    victim: str = ""

    @classmethod
    def of(cls, config: Config, kept: dict[Hashable, Any] | None) -> "Memo":
        """A user's defence may act differently each time, so nothing is kept for it."""
        if kept is None or config.defence.factories:
            return cls()
        plain = config.plain()
        values = [*(plain[block] for block in BLOCKS), *map(config.get, KEYS)]
        return cls(kept, json.dumps([*values, in_bfloat16(config)]))

    def once(self, what: Hashable, compute: Callable[[], Found]) -> Found:
        if self.kept is None:
            return compute()
        if (key := (self.victim, what)) not in self.kept:
            self.kept[key] = compute()
        return copy.deepcopy(self.kept[key])
