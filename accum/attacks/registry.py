"""The class behind ``attack.strategy`` or ``attack.factory``."""

from importlib import import_module

from accum.attacks.base import Attack
from accum.config.attack import AttackConfig
from accum.errors import InputError
from accum.plugins import misspelt_hook, resolve

HOOKS = ("begin", "poison", "trigger", "choose_moment", "still_advancing", "overridden_keys")


def attack_class(config: AttackConfig) -> type[Attack]:
    if config.entry:
        module, _, attribute = config.entry.code[config.setting].partition(":")
        return getattr(import_module(f"accum.attacks.{module}"), attribute)
    found = resolve(config.source, "attack.factory")
    if not (isinstance(found, type) and issubclass(found, Attack)):
        raise InputError(f"attack.factory: {config.source} is not a subclass of accum.Attack")
    if slip := misspelt_hook(found, Attack, HOOKS):
        raise InputError(f"attack.factory: {config.source} {slip}")
    # An attack that sends nothing would pass for a defence that holds.
    if found.poison is Attack.poison and found.trigger is Attack.trigger:
        raise InputError(f"attack.factory: {config.source} overrides neither poison nor trigger")
    return found
