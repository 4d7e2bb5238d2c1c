"""Settings of the defence: those that every defence has, and those of each entry."""

import re
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, JsonValue, create_model, field_validator, model_validator

from accum.config.entries import DefenceEntry, fields_of
from accum.config.fields import FACTORY, Count, Factory, Section, plain_name
from accum.config.known_defences import DEFENCES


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
    rejected too. Unset: `clear` if `validate` or `anchor` is a link, and otherwise `restore`."""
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
    """The defence. Each key names the defences that read it."""
