"""Pydantic's findings as sentences that name the key."""

from collections.abc import Iterable
from difflib import get_close_matches

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from accum.config.schema import known_keys
from accum.redaction import redact


def suggestion(key: str, candidates: Iterable[str]) -> str:
    """The nearest key, which may be the same name in another block."""
    candidates, (block, _, last) = list(candidates), key.rpartition(".")
    siblings = {c.rpartition(".")[2]: c for c in candidates if c.rpartition(".")[0] == block}
    near = [siblings[name] for name in get_close_matches(last, siblings, 1, 0.7)]
    near += [candidate for candidate in candidates if candidate.rpartition(".")[2] == last]
    near += get_close_matches(key, candidates, 1)
    if near and near[0] == key:
        return f"; write it as a block: {key.replace('.', ': {', 1)}: …}}"
    return f"; did you mean {near[0]}?" if near else ""


def problems(error: ValidationError) -> list[tuple[str, str]]:
    """Each dotted key that is at fault, with a message that starts with it."""
    found = []
    for detail in error.errors():
        key = ".".join(str(part) for part in detail["loc"] if not str(part).startswith("<"))
        message = _message(key, detail)
        found.append((key, f"{key}: {message}" if key else message))
    return found


def _message(key: str, detail: ErrorDetails) -> str:
    kind, given = detail["type"], redact(repr(detail["input"]))[:60]
    if kind == "value_error":
        return detail["msg"].removeprefix("Value error, ")
    if "<range>" in detail["loc"] and kind in ("extra_forbidden", "missing", "model_type"):
        return "a range is {low: …, high: …} with an optional log or step; choices are a list"
    if kind == "dict_type" and key.endswith(".space"):
        return f"expected a block of keys or auto, not {given}"
    if kind == "extra_forbidden":
        return "unknown key" + suggestion(key, known_keys())
    if kind in ("model_type", "dict_type"):
        return f"expected a block of keys, not {given}"
    if kind == "string_pattern_mismatch":
        return f"expected module:callable, not {given}"
    return f"{detail['msg'][0].lower()}{detail['msg'][1:]}, not {given}"
