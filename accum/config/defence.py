"""Settings of the defence: those that every defence has, and those of each entry.

They also decide whether a chain of defences can work, and how many malicious clients it withstands.
"""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, JsonValue, create_model, field_validator, model_validator

from accum.config.entries import FEDERATED, ROLES, DefenceEntry, Role, fields_of
from accum.config.fields import FACTORY, Count, Factory, Section, plain_name
from accum.config.known_defences import DEFENCES

ACTS_ON = {
    "screen": "the images",
    "preaggregate": "clients' updates",
    "aggregate": "clients' updates",
    "bound": "the round's one update",
    "accept": "the finished step",
}
Link = tuple[str, Role]


class _EveryDefence(Section):
    name: str = "none"
    """A built-in defence, or several joined by `+`, which run in that order. A link of such a
    chain may be your own `module:Class`."""
    factory: Factory | None = None
    """`module:Class`, your own subclass of `accum.Defence`."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Settings of your own defence. Search them as `defence.options.NAME`."""
    rollback_momentum: Literal["clear", "restore"] | None = None
    """What a rollback does to the momentum buffer. A restored one can get every later step
    rejected too. Unset: `clear` if `validate`, `anchor` or `guard` is a link, and otherwise
    `restore`. The guard itself always clears it."""
    price_rounds: Count = 100
    """Clean rounds over which the defence's price is measured."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        known = {plain_name(entry): entry for entry in DEFENCES}
        links = [known.get(plain_name(link), link.strip()) for link in name.split("+")]
        for link in links:
            if link not in DEFENCES and not re.fullmatch(FACTORY, link):
                near = "".join(
                    f" (did you mean {n}?)" for n in get_close_matches(link, DEFENCES, 1)
                )
                raise ValueError(
                    f"{link!r:.60} is not a defence{near}; choose from {', '.join(DEFENCES)}"
                )
        if "none" in links and len(links) > 1:
            raise ValueError("none cannot be part of a chain")
        if "guard" in links[:-1]:
            raise ValueError("guard certifies the model that stands, so it must be the last link")
        return "+".join(links)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.factory and self.name != "none":
            raise ValueError("set defence.name or defence.factory, not both")
        if self.options and not self.factories:
            raise ValueError("defence.options needs defence.factory")
        return self

    @property
    def source(self) -> str:
        return self.factory or self.name

    @property
    def links(self) -> list[str]:
        """Names and ``module:Class``es, in the order in which they run."""
        return [] if self.source == "none" else self.source.split("+")

    @property
    def entries(self) -> list[DefenceEntry]:
        return [DEFENCES[link] for link in self.links if link in DEFENCES]

    @property
    def factories(self) -> list[str]:
        return [link for link in self.links if link not in DEFENCES]

    @property
    def reads_features(self) -> bool:
        """Whether a built-in link reads the model's penultimate features."""
        return any(entry.reads_features for entry in self.entries)

    @property
    def clears_momentum(self) -> bool:
        chosen = self.rollback_momentum
        return chosen == "clear" if chosen else any(e.role == "accept" for e in self.entries)


if TYPE_CHECKING:
    _WithEntries = _EveryDefence
else:
    _WithEntries = create_model(
        "_WithEntries", __base__=_EveryDefence, **fields_of(DEFENCES.values())
    )


class DefenceConfig(_WithEntries):
    """The defence."""


def placed(links: Sequence[Link], per_client: bool) -> list[Link]:
    """``clip`` acts on each client if a later link still needs the clients' updates."""
    found: list[Link] = []
    for index, (name, role) in enumerate(links):
        later = {role for _, role in links[index + 1 :]} & {"preaggregate", "aggregate"}
        earlier = any(role == "aggregate" for _, role in links[:index])
        on_clients = name == "clip" and (later or (per_client and not earlier))
        found.append((name, "preaggregate" if on_clients else role))
    return found


def check_order(links: Sequence[Link]) -> None:
    aggregators = [name for name, role in links if role == "aggregate"]
    if len(aggregators) > 1:
        raise ValueError(
            f"defence.name: {aggregators[0]} and {aggregators[1]} are both aggregators, and the "
            "first leaves one update, with nothing to aggregate; keep one"
        )
    for (first, its), (second, then) in pairwise(links):
        if ROLES.index(its) > ROLES.index(then):
            raise ValueError(
                f"defence.name: {second} acts on {ACTS_ON[then]}, so it cannot run after {first}; "
                f"write {second}+{first}"
            )


def check_chain(defence: DefenceConfig, setting: str, sampled: int, tolerated: int) -> None:
    """Check the built-in links. The user's own are checked once their classes are loaded."""
    known = [(name, DEFENCES[name]) for name in defence.links if name in DEFENCES]
    updates = sampled
    for name, entry in known:
        if setting not in entry.applies:
            raise ValueError(
                f"defence.name: {name} inspects {ACTS_ON[entry.role]}, so it does not apply to "
                f"attack.setting: {setting}"
            )
        if name == "clip" and defence.per_client and setting not in FEDERATED:
            raise ValueError(f"defence.per_client does not apply to attack.setting: {setting}")
    if not defence.factories:
        check_order(placed([(name, entry.role) for name, entry in known], defence.per_client))
    for name, entry in known:
        if updates < (needed := entry.needs(tolerated)):
            cause = f"the links before it leave {updates}"
            if updates == sampled:
                cause = f"federation.sampled is {sampled}"
            raise ValueError(
                f"defence.name: {name} needs at least {needed} updates to allow for {tolerated} "
                f"malicious clients, but {cause}; raise federation.sampled or lower "
                "defence.tolerated"
            )
        updates = entry.leaves(updates, defence)


def withstood(defence: DefenceConfig, sampled: int, tolerated: int) -> int | None:
    """The most malicious clients of a round that the aggregator outvotes, if it works by vote."""
    for entry in defence.entries:
        if entry.withstands:
            return entry.withstands(sampled, tolerated)
        sampled = entry.leaves(sampled, defence)
    return None
