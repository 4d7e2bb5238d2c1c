"""From a file, a preset or a dict, with overrides, to a checked config."""

import copy
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from accum.config.presets import preset_path
from accum.config.problems import problems
from accum.config.reading import parse, read_file
from accum.config.schema import Config
from accum.config.space import checked
from accum.errors import InputError

ConfigSource = str | PathLike[str] | Mapping[str, Any]
PATH_KEYS = ("data.path", "model.checkpoint")
TEXT_KEYS = (*PATH_KEYS, "name", "tracking.uri", "tracking.storage", "tracking.experiment")
# Overriding one of a pair that exclude each other clears the other.
_PAIRS = (
    ("data.name", "data.path"),
    ("model.name", "model.factory"),
    ("attack.strategy", "attack.factory"),
    ("defence.name", "defence.factory"),
    ("search.min_accuracy", "search.max_accuracy_loss"),
)
RIVALS = dict(_PAIRS) | {b: a for a, b in _PAIRS}
SHOWN_PROBLEMS = 8


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    overrides = {_folded(key): value for key, value in (overrides or {}).items()}
    path, lines = None, dict[str, int]()
    if isinstance(source, Mapping):
        values = copy.deepcopy(dict(source))
    else:
        path = locate(source)
        values, lines = read_file(path)
    for key, value in overrides.items():
        if value is not None and key in RIVALS and RIVALS[key] not in overrides:
            block, last = _block(values, RIVALS[key])
            block.pop(last, None)
        block, last = _block(values, key)
        block[last] = str(value) if isinstance(value, PathLike) else copy.deepcopy(value)
    if isinstance(space := _block(values, "search.space.key")[0], dict):
        for key in list(space):
            # Setting a searched key fixes it; otherwise a sweep would ignore the setting.
            fixed = key in overrides and not _touches(overrides, f"search.space.{key}")
            if fixed or space[key] is None:
                del space[key]
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        found = problems(error)[:SHOWN_PROBLEMS]
        messages = [_place(key, path, lines, overrides) + message for key, message in found]
        raise InputError("\n".join(messages)) from None
    changes = {"name": config.name or (path.stem if path else "sweep")}
    for key in PATH_KEYS:
        if given := config.get(key):
            changes[key] = _absolute(given, None if key in overrides else path)
    return checked(config.updated(changes))


def locate(source: str | PathLike[str]) -> Path:
    path = Path(source)
    try:
        if path.exists() and not path.is_dir():
            return path
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the config {path}: {error}") from None
    return preset_path(str(source))


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read ``key=value`` as the command line gives it. Values are YAML, except paths and names."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: expected key=value")
        verbatim = _folded(key) in TEXT_KEYS and text not in ("", "null")
        overrides[key] = text if verbatim else parse(text, f"--set {key}")[0]
    return overrides


def to_yaml(config: Config) -> str:
    return yaml.safe_dump(config.plain(), sort_keys=False, allow_unicode=True)


def _folded(key: str) -> str:
    key = key.strip()
    return key if ".options." in key or key.startswith("search.cases.") else key.lower()


def _block(values: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """The dict that holds a dotted key, made if need be, and the key's name in it."""
    parts = key.split(".")
    if key.startswith("search.space."):
        end = -1 if parts[-1] in ("low", "high", "log", "step") else len(parts)
        parts = [*parts[:2], ".".join(parts[2:end]), *parts[end:]]
    elif key.startswith("search.cases."):
        parts = key.split(".", 3)
    for depth, part in enumerate(parts):
        name = next((name for name in values if str(name).lower() == part.lower()), part)
        if depth == len(parts) - 1:
            break
        if values.get(name) is None:
            values[name] = {}
        if not isinstance(values[name], Mapping):
            block = ".".join(parts[: depth + 1])
            raise InputError(f"{block}: expected a block of keys, not {values[name]!r:.60}")
        # A copy, since a YAML alias may share this block with another key.
        values[name] = dict(values[name])
        values = values[name]
    return values, name


def _touches(overridden: Iterable[str], key: str) -> bool:
    """Whether an override sets this key, a block around it, or something inside it."""
    return any(f"{o}.".startswith(f"{key}.") or key.startswith(f"{o}.") for o in overridden)


def _place(key: str, path: Path | None, lines: dict[str, int], overridden: Iterable[str]) -> str:
    if path is None or _touches(overridden, key):
        return ""
    while key and key.lower() not in lines:
        key = key.rpartition(".")[0]
    return f"{path}, line {lines[key.lower()]}: " if key else f"{path}: "


def _absolute(given: str, config_file: Path | None) -> str:
    """Beside the config file if it is there, else from the working directory."""
    try:
        path = Path(given).expanduser()
        if config_file and (config_file.parent / path).exists():
            path = config_file.parent / path
        return str(path.resolve())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{given!r:.200} is not a usable path: {error}") from None
