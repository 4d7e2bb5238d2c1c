"""What a built-in attack or defence declares about itself.

An entry names its class without importing it, so that a config is checked without PyTorch.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from pydantic import Field

Role = Literal["screen", "preaggregate", "aggregate", "bound", "accept"]
ROLES = get_args(Role)
BOTH, FEDERATED, ONLINE = ("federated", "online"), ("federated",), ("online",)


@dataclass(frozen=True)
class Key:
    """A config key. Entries that read the same key share its ``Key``."""

    key: str
    type: Any
    default: Any
    meaning: str
    labelled: bool = True
    """Whether two defences that differ in it get different labels in reports."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    summary: str
    settings: tuple[Key, ...] = ()
    space: Mapping[str, Any] = field(default_factory=dict)
    """An attack's default search space, or what an attacker adds to it against a defence."""

    @property
    def keys(self) -> list[str]:
        return [setting.key for setting in self.settings]


@dataclass(frozen=True, kw_only=True)
class AttackEntry(Entry):
    code: Mapping[str, str]
    """``module:Class`` under ``accum.attacks``, for each setting in which it applies."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Values of keys that are left unset. A dict gives one for each setting."""
    picks_its_moment: bool = False


@dataclass(frozen=True, kw_only=True)
class DefenceEntry(Entry):
    code: str
    """``module:Class`` under ``accum.defences``."""
    applies: tuple[str, ...]
    role: Role
    needs: Callable[[int], int] = lambda tolerated: 1
    """The fewest updates on which it works."""
    leaves: Callable[[int, Any], int] = lambda updates, config: updates
    """How many updates it hands on."""
    withstands: Callable[[int, int], int] | None = None
    """Given the updates and ``defence.tolerated``, the most malicious ones that it outvotes."""


def fields_of(entries: Iterable[Entry]) -> dict[str, Any]:
    """Every setting of these entries, as pydantic's ``create_model`` takes them."""
    return {
        setting.key: (setting.type, Field(setting.default, description=setting.meaning))
        for entry in entries
        for setting in entry.settings
    }


def readers(key: str, entries: Mapping[str, Entry]) -> list[str]:
    return [name for name, entry in entries.items() if key in entry.keys]


def between(low: float, high: float, log: bool = False) -> dict[str, Any]:
    return {"low": low, "high": high, "log": log}
