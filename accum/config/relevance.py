"""Which keys a run reads, according to the entries of its attack and its defences."""

from typing import Any

from accum.config.entries import between, readers
from accum.config.known_defences import DEFENCES
from accum.config.schema import Config

OWN_ATTACKS_SPACE = {"attack.steps": between(10, 150)}


def why_unread(config: Config, key: str) -> str | None:
    """None if the key is read, or may be: the user's own code can read any."""
    attack, defence, (block, _, name) = config.attack, config.defence, key.partition(".")
    if block == "attack":
        return attack.why_unread(name)
    if block == "defence" and not defence.factories:
        names = readers(name, DEFENCES)
        if names and not set(names) & set(defence.links):
            return f"the defence {defence.source} does not read it"
    return None


def default_space(config: Config) -> dict[str, Any]:
    """What ``space: auto`` stands for."""
    if config.attack.entry is None:
        return dict(OWN_ATTACKS_SPACE)
    space = dict(config.attack.entry.space)
    for entry in config.defence.entries:
        space |= entry.space
    return {key: dimension for key, dimension in space.items() if not why_unread(config, key)}
