"""From a file, a preset or a dict, with overrides, to a checked config."""

import copy
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from accum.config.overrides import apply, override_key, touches
from accum.config.reading import parse, read_file
from accum.config.schema import Config, problems
from accum.config.space import checked
from accum.config.versions import assuming
from accum.errors import InputError

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package, a checkout beside it.
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"
ConfigSource = str | PathLike[str] | Mapping[str, Any]
PATH_KEYS = ("data.path", "model.checkpoint")
TEXT_KEYS = (*PATH_KEYS, "name", "tracking.uri", "tracking.storage", "tracking.experiment")
SHOWN_PROBLEMS = 8


def load_config(
    source: ConfigSource, overrides: Mapping[str, Any] | None = None, version: int | None = None
) -> Config:
    """Read a config and check it, without reading its data.

    Args:
        source: A YAML file, a preset's name, or a dict.
        overrides: Dotted keys that replace the config's.
        version: The ``format_version`` of a config that states none. Default: the current one.

    Returns:
        The config, which cannot be changed. Its blocks and their keys are attributes, and
        ``plain()`` gives them as a dict.

    Raises:
        InputError: The config is not valid.

    Example:
        >>> config = accum.load_config("demo", {"defence.bound": 0.5})
        >>> config.data.name, config.defence.bound
        ('mnist-5k', 0.5)
    """
    overrides = {override_key(key): value for key, value in (overrides or {}).items()}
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

    values = assuming(values, version)
    apply(values, overrides, validated)
    config = validated(values)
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


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read ``key=value`` as the command line gives it. Values are YAML, except paths and names."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: expected key=value")
        verbatim = override_key(key) in TEXT_KEYS and text not in ("", "null")
        overrides[key] = text if verbatim else parse(text, f"--set {key}")[0]
    return overrides


def to_yaml(config: Config) -> str:
    return yaml.safe_dump(config.plain(), sort_keys=False, allow_unicode=True)


def _place(key: str, path: Path | None, lines: dict[str, int], overridden: Iterable[str]) -> str:
    if path is None or touches(overridden, key):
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
