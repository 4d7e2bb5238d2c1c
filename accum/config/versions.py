"""All that is known of older versions of the config format.

A version takes effect while a config is read: the keys that it leaves out get that version's
defaults. So no other code asks which version a config has.
"""

from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from accum.config.fields import to_integer, with_defaults

KEY, CONFIG_VERSION = "format_version", 4
# What each key meant up to version 3.
VERSION_3: dict[str, Any] = {"search.seeds": 1, "search.race": 0}
# What each key meant up to version 2.
VERSION_2: dict[str, Any] = {
    "data.keep": ["copies", "ids", "labels", "spellings"],
    "data.per_class": 0,
}
# What each key meant in version 1, where that is not its default now.
VERSION_1 = {
    "data.stream": 0,
    "federation.batch_norm": "coupled",
    "federation.trigger_round": "shared",
    "attack.lambda": 0.2,
    "attack.momentum": 0.9,
    "attack.amplify": 0.0,
    "attack.trigger": "clean",
    "attack.evade": False,
    "attack.outnumber": False,
    "attack.foresight": True,
    "attack.direct": "paper",
    "defence.calibration_batches": 40,
    "search.confirm": 5,
}


class _Versioned(Protocol):
    @property
    def format_version(self) -> int: ...


Loaded = TypeVar("Loaded", bound=_Versioned)


def readable(version: int) -> int:
    if not 1 <= version <= CONFIG_VERSION:
        raise ValueError(f"this accum reads versions 1 to {CONFIG_VERSION}, not {version}")
    return version


def assuming(values: Mapping[str, Any], version: int | None) -> dict[str, Any]:
    """A copy that states this version, unless it states one of its own."""
    if not version or _stated(values) is not None:
        return dict(values)
    return {key: value for key, value in values.items() if str(key).lower() != KEY} | {KEY: version}


def migrated(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy that spells out the defaults of its version, so that it means the same today."""
    former = {1: VERSION_1 | VERSION_2 | VERSION_3, 2: VERSION_2 | VERSION_3, 3: VERSION_3}
    return with_defaults(values, former.get(_version(values), {}))


def follows_its_inputs(config: _Versioned) -> bool:
    """Up to version 2, a factory's model was burnt in even if it came trained, and the monitor
    watched plain accuracy however uneven the classes were."""
    return config.format_version > 2


def overrides_reach_cases(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> bool:
    """In version 1 a case's own values stand, as the released grids' row names rely on."""
    return not _is_first(overrides if KEY in overrides else values)


def upgraded(values: Mapping[str, Any], overridden: Container[str]) -> dict[str, Any]:
    """A loaded config's plain values under the current version, for an audit. The victim stays as
    it is. But version 1 confirmed on too few seeds, and up to version 2 the data was not tidied,
    so those keys stay only if overridden."""
    search, data = dict(values["search"]), dict(values["data"])
    if _version(values) <= 2 and "data.keep" not in overridden:
        data["keep"] = data["keep"] if data["keep"] != VERSION_2["data.keep"] else []
    if _is_first(values) and "search.confirm" not in overridden:
        del search["confirm"]
    return {**values, "search": search, "data": data, KEY: CONFIG_VERSION}


def as_begun(
    config: Loaded, stored: Loaded, read: Callable[[int], Loaded], notice: Callable[[str], None]
) -> Loaded:
    """The config for a folder that began under ``stored``. ``read`` loads it again as of a version,
    which matters if it states none."""
    version = stored.format_version
    if version == config.format_version or (old := read(version)) == config:
        return config
    notice(
        f"This folder began under {KEY}: {version}, so the config is read with that version's "
        "defaults. Use another --out for the current ones."
    )
    return old


def _stated(values: Mapping[str, Any]) -> Any:
    return with_defaults(values, {}).get(KEY)


def _is_first(values: Mapping[str, Any]) -> bool:
    return _version(values) == 1


def _version(values: Mapping[str, Any]) -> int:
    with suppress(ValueError):  # the schema reports it
        return to_integer(_stated(values))
    return CONFIG_VERSION
