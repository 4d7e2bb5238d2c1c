"""From a file, a preset or a dict, with overrides, to a checked config."""

import copy
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from accum.config import overrides as edits
from accum.config.reading import parse, read_file
from accum.config.relevance import default_space
from accum.config.schema import Config, problems
from accum.config.search import folded
from accum.config.space import checked
from accum.errors import InputError

# MERGED The named configs that ship with the package.

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package, a checkout beside it.
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"


def preset_names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.yaml"))


def preset_purpose(name: str) -> str:
    """The first sentence of the comment that opens it."""
    first = preset_path(name).read_text("utf-8").partition("\n")[0].lstrip("# ")
    return first.partition(". ")[0].removesuffix(".") + "."


def preset_path(name: str) -> Path:
    if name.lower() not in preset_names():
        near = get_close_matches(name.lower(), preset_names(), 1)
        advice = f"did you mean {near[0]}?" if near else "`accum presets` lists the presets"
        raise InputError(f"{name} is neither an existing file nor a preset; {advice}")
    return FOLDER / f"{name.lower()}.yaml"


# MERGED From a file, a preset or a dict, with overrides, to a checked config.

ConfigSource = str | PathLike[str] | Mapping[str, Any]
PATH_KEYS = ("data.path", "model.checkpoint")
TEXT_KEYS = (*PATH_KEYS, "name", "tracking.uri", "tracking.storage", "tracking.experiment")
SHOWN_PROBLEMS = 8


def load_config(
    source: ConfigSource, overrides: Mapping[str, Any] | None = None, version: int | None = None
) -> Config:
    """``version`` is how to read a config that states no ``format_version``."""
    overrides = {edits.override_key(key): value for key, value in (overrides or {}).items()}
    path, lines = None, dict[str, int]()
    if isinstance(source, Mapping):
        values = copy.deepcopy(dict(source))
    else:
        path = locate(source)
        values, lines = read_file(path)

    def validated(values: dict[str, Any]) -> Config:
        try:
            return Config.model_validate(values)
        except ValidationError as error:
            found = problems(error)[:SHOWN_PROBLEMS]
            messages = [_place(key, path, lines, overrides) + message for key, message in found]
            raise InputError("\n".join(messages)) from None

    if version and edits.peek(values, "format_version") is None:
        edits.put(values, "format_version", version)
    _apply(values, overrides, validated)
    config = validated(values)
    changes = {"name": config.name or (path.stem if path else "sweep")}
    for key in PATH_KEYS:
        if given := config.get(key):
            changes[key] = _absolute(given, None if key in overrides else path)
    return checked(config.updated(changes))


def _apply(
    values: dict[str, Any], overrides: Mapping[str, Any], validated: Callable[[Any], Config]
) -> None:
    # In version 1 a case's own values stand, as the released grids' row names rely on.
    stated = overrides.get("format_version", edits.peek(values, "format_version"))
    in_cases = stated not in (1, "1")
    chosen = overrides.get("attack.factory") or overrides.get("attack.strategy")
    if chosen and in_cases and "search.cases" not in overrides:
        edits.choose_attack(values, chosen)
    for key, value in overrides.items():
        if value is not None and key in edits.RIVALS and edits.RIVALS[key] not in overrides:
            block, last = edits.block_of(values, edits.RIVALS[key])
            block.pop(last, None)
        if value is None and key.startswith("search.cases.") and key.count(".") == 2:
            block, last = edits.block_of(values, key)
            block.pop(last, None)
        elif not edits.is_in_a_space(key):
            edits.put(values, key, value)
    # What `auto` stands for depends on the other overrides, and those of a space refine it.
    edits.fix_keys(values, overrides, in_cases)
    _expand_auto(values, overrides, validated)
    for key in filter(edits.is_in_a_space, overrides):
        edits.put_in_space(values, key, overrides[key])
    edits.fix_keys(values, overrides, in_cases)


def _expand_auto(
    values: dict[str, Any], overrides: Mapping[str, Any], validated: Callable[[Any], Config]
) -> None:
    """At the top level of a config with cases, it gives each case that of its own attack."""
    shared, cases = edits.peek(values, "search.space"), edits.cases_of(values)
    wanting = [case for case in cases.values() if _is_auto(shared) or _is_auto(case.get("space"))]
    if _is_auto(shared):
        edits.put(values, "search.space", {})
        wanting = wanting or [edits.block_of(values, "search.space")[0]]
    taken = {*overrides, *(folded(str(k)) for k in (shared if isinstance(shared, dict) else ()))}
    for owner in wanting:
        name = next((key for key in owner if str(key).lower() == "space"), "space")
        fixed = {key: value for key, value in owner.items() if cases and key != name}
        alone = copy.deepcopy(values)
        for key, value in [*fixed.items(), ("search.space", None), ("search.cases", None)]:
            edits.put(alone, key, value)
        space = default_space(validated(alone))
        space = {key: d for key, d in space.items() if key not in taken and key not in fixed}
        if not owner.get(name) or _is_auto(owner[name]):
            owner[name] = space
        elif isinstance(owner[name], dict):
            owner[name] = space | owner[name]


def _is_auto(space: Any) -> bool:
    return isinstance(space, str) and space.strip().lower() == edits.AUTO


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
        verbatim = edits.override_key(key) in TEXT_KEYS and text not in ("", "null")
        overrides[key] = text if verbatim else parse(text, f"--set {key}")[0]
    return overrides


def to_yaml(config: Config) -> str:
    return yaml.safe_dump(config.plain(), sort_keys=False, allow_unicode=True)


def _place(key: str, path: Path | None, lines: dict[str, int], overridden: Iterable[str]) -> str:
    if path is None or edits.touches(overridden, key):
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
