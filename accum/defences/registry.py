"""The classes behind ``defence.name`` and ``defence.factory``."""

from importlib import import_module
from typing import NamedTuple

from accum.config.defence import ACTS_ON, DefenceConfig, check_order, placed
from accum.config.entries import Role
from accum.config.known_defences import DEFENCES
from accum.defences.base import Defence
from accum.errors import InputError
from accum.plugins import Options, misspelt_hook, resolve

CLIENT_HOOKS = ("aggregate", "preaggregate", "clip_clients")
HOOKS = (*CLIENT_HOOKS, "screen", "anomaly", "clip", "accepts")


class Link(NamedTuple):
    kind: type[Defence]
    config: DefenceConfig
    """As if this link were the only defence."""

    @property
    def judges(self) -> bool:
        """Whether it may refuse the model that a step leaves."""
        return self.kind.overrides("accepts") or self.config.name == "guard"


def links_of(config: DefenceConfig, setting: str) -> list[Link]:
    key = "defence.factory" if config.factory else "defence.name"
    kinds = [_class(name, key, setting) for name in config.links]
    roles = [
        (name, DEFENCES[name].role if name in DEFENCES else _role(kind))
        for name, kind in zip(config.links, kinds, strict=True)
    ]
    roles = placed(roles, config.per_client)
    try:
        check_order(roles)
    except ValueError as error:
        raise InputError(str(error)) from None
    links = []
    for kind, (name, role) in zip(kinds, roles, strict=True):
        own: dict[str, object] = {"options": Options("defence", config.options)}
        if name in DEFENCES:
            own = {"name": name, "per_client": role == "preaggregate"}
        links.append(Link(kind, config.model_copy(update=own)))
    return links


def _class(name: str, key: str, setting: str) -> type[Defence]:
    if name in DEFENCES:
        module, _, attribute = DEFENCES[name].code.partition(":")
        return getattr(import_module(f"accum.defences.{module}"), attribute)
    found = resolve(name, key)
    if not (isinstance(found, type) and issubclass(found, Defence)):
        raise InputError(f"{key}: {name} is not a subclass of accum.Defence")
    # A hook that is never called would pass for a defence that does not help.
    if not any(map(found.overrides, HOOKS)) and (slip := misspelt_hook(found, Defence, HOOKS)):
        raise InputError(f"{key}: {name} {slip}")
    client_hooks = [hook for hook in CLIENT_HOOKS if found.overrides(hook)]
    if client_hooks and not found.per_client:
        raise InputError(f"{key}: {name}: {client_hooks[0]} runs only with per_client = True")
    misplaced = {"online": found.per_client, "federated": found.overrides("screen")}
    if misplaced[setting]:
        needs = ACTS_ON["aggregate" if setting == "online" else "screen"]
        raise InputError(
            f"{key}: {name} inspects {needs}, so it does not apply to attack.setting: {setting}"
        )
    return found


def _role(kind: type[Defence]) -> Role:
    if kind.per_client:
        return "aggregate" if kind.overrides("aggregate") else "preaggregate"
    if kind.overrides("screen") or kind.overrides("anomaly"):
        return "screen"
    return "accept" if kind.overrides("accepts") and not kind.overrides("clip") else "bound"
