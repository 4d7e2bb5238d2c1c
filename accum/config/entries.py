"""What a built-in attack or defence declares about itself.

An entry names its class without importing it, so that a config is checked without PyTorch.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Annotated, Any, Literal, get_args

from pydantic import Field

Role = Literal["screen", "preaggregate", "aggregate", "bound", "accept"]
ROLES = get_args(Role)
BOTH, FEDERATED, ONLINE = ("federated", "online"), ("federated",), ("online",)


class Mark(Flag):
    """What holds of an attack's key. A field carries its marks in ``Annotated``."""

    NONE = 0
    FEDERATED = auto()
    """Only the federated setting reads it."""
    ONLINE = auto()
    """Only the online setting reads it."""
    BEYOND = auto()
    """The paper has no such thing."""


@dataclass(frozen=True)
class Need:
    """Something that an attack requires of the victim's model."""

    words: str
    """They complete "This attack needs"."""
    survey: str | None
    """The field of ``Survey`` that tells whether a victim has it. None if the preflight tells."""


@dataclass(frozen=True)
class Key:
    """A config key. Entries that read the same key share its ``Key``."""

    key: str
    type: Any
    default: Any
    meaning: str
    marks: Mark = Mark.NONE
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
    strong: bool = False
    """Whether it breaks defences that the paper's attack does not, so that its failure counts."""
    always: tuple[str, ...] = ()
    """Switches of every attack that it treats as on, whatever the config says."""
    needs: tuple[Need, ...] = ()
    needs_instead: Mapping[tuple[str, Any], tuple[Need, ...]] = field(default_factory=dict)
    """What replaces ``needs`` where one of its keys has a certain value."""

    def needs_with(self, values: Mapping[str, Any]) -> tuple[Need, ...]:
        """``values`` holds keys of the ``attack`` block, without the block's name."""
        for (key, value), needs in self.needs_instead.items():
            if values.get(key) == value:
                return needs
        return self.needs


@dataclass(frozen=True, kw_only=True)
class DefenceEntry(Entry):
    code: str
    """``module:Class`` under ``accum.defences``."""
    applies: tuple[str, ...]
    role: Role
    wants_momentum: bool = False
    """Whether its paper runs it on the clients' momenta."""
    reads_features: bool = False
    """Whether it reads the model's penultimate features."""
    needs: Callable[[int], int] = lambda tolerated: 1
    """The fewest updates on which it works."""
    leaves: Callable[[int, Any], int] = lambda updates, config: updates
    """How many updates it hands on."""
    withstands: Callable[[int, int], int] | None = None
    """Given the updates and ``defence.tolerated``, the most malicious ones that it outvotes."""


def fields_of(entries: Iterable[Entry]) -> dict[str, Any]:
    """Every setting of these entries, as pydantic's ``create_model`` takes them."""
    return {
        setting.key: (
            Annotated[setting.type, setting.marks],
            Field(setting.default, description=setting.meaning),
        )
        for entry in entries
        for setting in entry.settings
    }


def readers(key: str, entries: Mapping[str, Entry]) -> list[str]:
    return [name for name, entry in entries.items() if key in entry.keys]


def between(low: float, high: float, log: bool = False) -> dict[str, Any]:
    return {"low": low, "high": high, "log": log}
