"""Read a config from a file, a preset or a dict, apply the overrides, and check it."""

import copy
import logging
import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from accum.config.overrides import apply, override_key, touches
from accum.config.schema import Config, problems
from accum.config.space import checked
from accum.config.versions import assuming
from accum.errors import InputError
from accum.text import decoded

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the presets inside the package, a checkout beside it.
FOLDER = _PACKAGE / "sweeps" if (_PACKAGE / "sweeps").is_dir() else _PACKAGE.parent / "sweeps"
ConfigSource = str | PathLike[str] | Mapping[str, Any]
PATH_KEYS = ("data.path", "model.checkpoint")
TEXT_KEYS = (*PATH_KEYS, "name", "tracking.uri", "tracking.storage", "tracking.experiment")
SHOWN_PROBLEMS = 8
LARGEST = 1_000_000
MERGE = "tag:yaml.org,2002:merge"
# In the indentation, or around the colon of a key that is not inside a comment or quotes.
ODD_SPACE = re.compile(
    r"""^(?: *| *[\w.-]+ *:? *|[^#'"\n]*[{,] *[\w.-]+:)([\u00a0\u2007\u202f])""", re.MULTILINE
)
# What a word of another script becomes when it is read as Windows-1252.
GARBLED = re.compile(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,}$")

log = logging.getLogger("accum.config")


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
    """Return the first sentence of the comment at the top of the preset."""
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


def _place(key: str, path: Path | None, lines: dict[str, int], overridden: Iterable[str]) -> str:
    if path is None or touches(overridden, key):
        return ""
    while key and key.lower() not in lines:
        key = key.rpartition(".")[0]
    return f"{path}, line {lines[key.lower()]}: " if key else f"{path}: "


def _absolute(given: str, config_file: Path | None) -> str:
    """Look for the path beside the config file, and then in the working directory."""
    try:
        path = Path(given).expanduser()
        if config_file and (config_file.parent / path).exists():
            path = config_file.parent / path
        return str(path.resolve())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{given!r:.200} is not a usable path: {error}") from None


class _Loader(yaml.SafeLoader):
    """Reads safe YAML, without those rules of YAML 1.1 that change a value silently."""

    def whole_number(self, node: yaml.ScalarNode) -> int | str:
        """``010`` is ten, not eight, and ``1:30`` is not ninety."""
        text = node.value.replace("_", "")
        return int(text) if re.fullmatch(r"[-+]?\d{1,300}", text) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def read_file(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    if len(content) > LARGEST:
        raise InputError(f"{path} is over 1 MB, which is too large for a config")
    text, is_windows_1252 = decoded(content, path)
    values, lines = parse(text, str(path))
    if is_windows_1252:
        _check_code_page(text, path)
    if not values:
        raise InputError(f"{path} is empty; `accum presets demo` prints a config to start from")
    if not isinstance(values, dict):
        raise InputError(f"{path}, line 1: expected keys with values, such as `seed: 0`")
    return values, lines


def _check_code_page(text: str, path: Path) -> None:
    """A file does not say which code page it is in. That matters only outside the comments."""
    for token in yaml.scan(text, _Loader):
        if isinstance(token, yaml.ScalarToken) and token.start_mark and not token.value.isascii():
            message = (
                f"{path}, line {token.start_mark.line + 1}: the file is not UTF-8 and was read as "
                f"Windows-1252, which gives {token.value!r:.60}"
            )
            if GARBLED.search(token.value):
                raise InputError(f"{message}; save it as UTF-8")
            log.warning(f"{message}. If that is wrong, save it as UTF-8.")


def parse(text: str, origin: str) -> tuple[Any, dict[str, int]]:
    """Return the document's value, and the line of each dotted key in lower case."""
    if odd := ODD_SPACE.search(text):
        line, space = text.count("\n", 0, odd.end()) + 1, odd[1]
        raise InputError(
            f"{origin}, line {line}: there is a non-breaking space (U+{ord(space):04X}) where YAML "
            "needs a plain one; it often comes from copying text off a web page"
        )
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None, {}
        if _expanded_size(root, {}) > LARGEST:
            raise InputError(f"{origin}: its aliases expand to over 1 MB")
        lines = _key_lines(root, "", origin)
        return loader.construct_document(root), lines
    except yaml.MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{place}: not valid YAML: {error.problem}") from None
    except RecursionError:
        raise InputError(f"{origin}: it is nested too deeply, or an alias holds itself") from None
    except (yaml.YAMLError, ValueError, KeyError) as error:
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}") from None


def _expanded_size(node: yaml.Node, sizes: dict[int, int]) -> int:
    if id(node) not in sizes:
        if isinstance(node, yaml.ScalarNode):
            sizes[id(node)] = 1 + len(node.value)
        else:
            parts = node.value
            if isinstance(node, yaml.MappingNode):
                parts = [part for pair in parts for part in pair]
            sizes[id(node)] = 1 + sum(_expanded_size(part, sizes) for part in parts)
    return sizes[id(node)]


def _key_lines(node: yaml.Node, prefix: str, origin: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    if not isinstance(node, yaml.MappingNode):
        return lines
    for key, value in node.value:
        if key.tag == MERGE or not isinstance(key, yaml.ScalarNode):
            continue
        name, line = prefix + key.value.lower(), key.start_mark.line + 1
        if name in lines:
            raise InputError(
                f"{origin}, line {line}: duplicate key {name}, first set on line {lines[name]}"
            )
        lines[name] = line
        lines |= _key_lines(value, f"{name}.", origin)
    return lines
