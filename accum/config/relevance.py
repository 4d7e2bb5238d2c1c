"""Which keys a run reads, according to the entries of its attack and its defences."""

from typing import Any

from accum.config.attack import AttackConfig
from accum.config.entries import between, readers
from accum.config.known_attacks import ATTACKS
from accum.config.known_defences import DEFENCES
from accum.config.schema import Config

OWN_ATTACKS_SPACE = {"attack.steps": between(10, 150)}


def why_unread(config: Config, key: str) -> str | None:
    """None if the key is read, or may be: the user's own code can read any."""
    attack, defence, (block, _, name) = config.attack, config.defence, key.partition(".")
    if block == "attack" and attack.entry and name in AttackConfig.model_fields:
        if (readers(name, ATTACKS) and name not in attack.entry.keys) or (
            name == "resample" and attack.strategy == "lookahead"
        ):
            return f"{attack.strategy} does not read it"
        other = "*Federated" if attack.online else "*Online"
        if (AttackConfig.model_fields[name].description or "").startswith(other):
            return f"the {attack.setting} setting does not read it"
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
