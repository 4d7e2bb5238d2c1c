"""From the bytes that people save to plain values, with the line of each key."""

import re
from pathlib import Path
from typing import Any

import yaml

from accum.errors import InputError
from accum.text import recoded

LARGEST = 1_000_000
MERGE = "tag:yaml.org,2002:merge"
# In the indentation, or around the colon of a key that is not inside a comment or quotes.
ODD_SPACE = re.compile(
    r"""^(?: *| *[\w.-]+ *:? *|[^#'"\n]*[{,] *[\w.-]+:)([\u00a0\u2007\u202f])""", re.MULTILINE
)


class _Loader(yaml.SafeLoader):
    """Safe YAML without the readings of YAML 1.1 that change a value silently."""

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
    values, lines = parse(recoded(content, path).utf8.decode(), str(path))
    if not values:
        raise InputError(f"{path} is empty; `accum presets demo` prints a config to start from")
    if not isinstance(values, dict):
        raise InputError(f"{path}, line 1: expected keys with values, such as `seed: 0`")
    return values, lines


def parse(text: str, origin: str) -> tuple[Any, dict[str, int]]:
    """The document's value, and the line of each dotted key in lower case."""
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
