"""Prints the config reference, docs/config.md, from the schema and the entries."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from accum.config.attack import AttackConfig
from accum.config.entries import Mark, readers
from accum.config.fields import Section, choices
from accum.config.known_attacks import ATTACKS
from accum.config.known_defences import DEFENCES
from accum.config.schema import Config
from accum.config.search import Range
from accum.config.versions import VERSION_1

HEAD = """\
# Config reference

<!-- Generated from the schema by `make reference`. -->

A config is a YAML file; `accum presets quickstart` prints one. `--set key=value` overrides any key
below; setting a key that is searched takes it out of every space and case. Numbers may be
written as `1e-2` or `16/255`. Accuracies are in percent and drops in points.
"""
MARKS = {Mark.FEDERATED: "federated", Mark.ONLINE: "online", Mark.BEYOND: "beyond the paper"}
ENTRIES: dict[str, Mapping[str, Any]] = {"attack": ATTACKS, "defence": DEFENCES}


def reference() -> str:
    attacks = _entries("attack", "strategy", "Default space, for `space: auto`")
    defences = _entries("defence", "name", "What it adds to `space: auto`")
    return "\n".join([HEAD, *_section(Config, ""), *attacks, *defences, *_version_1()])


def _section(section: type[Section], block: str) -> Iterator[str]:
    yield f"## `{block}`\n\n{section.__doc__}\n" if block else "## Top level\n"
    blocks, rows = {}, []
    for key, name in section.keys().items():
        field = section.model_fields[name]
        default = field.get_default(call_default_factory=True)
        if isinstance(default, Section):
            blocks[key] = type(default)
            continue
        sentences = [" ".join((field.description or "").split())]
        if block == "attack" and (marks := AttackConfig.marks(key)):
            sentences.insert(0, f"*{', '.join(MARKS[mark] for mark in marks).capitalize()}.*")
        if block == "attack" and (names := tuple(n for n in ATTACKS if key in ATTACKS[n].always)):
            sentences.append(f"Always on for {_listed(names)}.")
        if names := choices(field.annotation):
            sentences.append(f"One of {_listed(names)}.")
        if names := tuple(readers(key, ENTRIES.get(block, {}))):
            sentences.append(f"Read by {_listed(names)}.")
        if block == "attack" and (defaults := _own_defaults(key)):
            sentences.append(f"Unset: {defaults}.")
        rows.append(
            [f"`{block}.{key}`" if block else f"`{key}`", _shown(default), " ".join(sentences)]
        )
    yield from _table(["Key", "Default", "Meaning"], rows)
    for key, inner in blocks.items():
        yield from _section(inner, key)


def _own_defaults(key: str) -> str:
    attacks: dict[str, list[str]] = {}
    for name, entry in ATTACKS.items():
        if key in entry.keys and key in entry.defaults:
            value = entry.defaults[key]
            shown = _shown(value)
            if isinstance(value, dict):
                shown = " and ".join(f"{_shown(v)} {setting}" for setting, v in value.items())
            attacks.setdefault(shown, []).append(name)
    if len(attacks) == 1:
        return next(iter(attacks))
    return "; ".join(f"{shown} for {_listed(names)}" for shown, names in attacks.items())


def _entries(block: str, key: str, auto: str) -> Iterator[str]:
    yield f"## {block.capitalize()}s\n\nThese are the values of `{block}.{key}`.\n"
    rows = []
    for name, entry in ENTRIES[block].items():
        settings = entry.code if block == "attack" else entry.applies
        rows.append([f"`{name}`", entry.summary, ", ".join(settings), _space(entry.space)])
    yield from _table(["Name", "What it does", "Where it applies", auto], rows)


def _version_1() -> Iterator[str]:
    yield (
        "## Version 1\n\nA config with `format_version: 1` has these defaults instead. In it, a "
        "case's own values also\nstand against `--set`.\n"
    )
    now = Config()
    rows = ([f"`{key}`", _shown(value), _shown(now.get(key))] for key, value in VERSION_1.items())
    yield from _table(["Key", "Version 1", "Now"], rows)


def _table(columns: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    yield f"| {' | '.join(columns)} |\n|{'|'.join('---' for _ in columns)}|"
    yield from (f"| {' | '.join(row)} |" for row in rows)
    yield ""


def _space(space: Mapping[str, Any]) -> str:
    shown = {key: _listed(d) if isinstance(d, list) else Range(**d) for key, d in space.items()}
    return "; ".join(f"`{key}` {dimension}" for key, dimension in shown.items()) or "–"


def _shown(value: Any) -> str:
    value = float(f"{value:.4g}") if isinstance(value, float) else value
    return "unset" if value is None else f"`{json.dumps(value).strip(chr(34))}`"


def _listed(names: Iterable[Any]) -> str:
    return ", ".join(map(_shown, names))


if __name__ == "__main__":
    print(reference(), end="")
