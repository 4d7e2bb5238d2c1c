"""Prints the config reference, docs/config.md, from the schema and the entries."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pydantic.fields import FieldInfo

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

A config is a YAML file; `accum presets demo` prints one. Every key has a default, and most configs
need only the [common keys](#common-keys), an [attack](#attacks) and a [defence](#defences). The
other keys are under [Advanced](#advanced).

`--set key=value` overrides any key; setting a key that is searched takes it out of every space and
case. Numbers may be written as `1e-2` or `16/255`. Accuracies are in percent and drops in points.
A key of the attack that is marked *online* or *federated* is ignored in the other setting.
A key that only a few attacks or defences read names them.

## Common keys
"""
COMMON = (
    "seed", "data.name", "data.path", "data.factory", "data.label",
    "model.name", "model.factory",
    "model.checkpoint", "burn_in.epochs", "victim.optimiser", "victim.lr", "federation.clients",
    "federation.sampled", "federation.malicious", "attack.setting", "attack.strategy",
    "attack.steps", "attack.epsilon", "defence.name", "defence.bound", "search.trials",
    "search.space", "search.max_accuracy_loss", "search.confirm", "resources.gpus", "tracking.uri",
)  # fmt: skip
# Stored folders hold these, but only an audit sets them.
OF_AUDITS = ("probes.survey", "search.settle_after", "search.confirm_broken")
MOST_READERS = 4  # of a key, that are listed
COLUMNS = ["Key", "Default", "Meaning"]
MARKS = {Mark.FEDERATED: "federated", Mark.ONLINE: "online", Mark.BEYOND: "beyond the paper"}
ENTRIES: dict[str, Mapping[str, Any]] = {"attack": ATTACKS, "defence": DEFENCES}


def reference() -> str:
    blocks: dict[str, type[Section]] = {"": Config}
    blocks |= {key: type(value) for key, value in Config() if isinstance(value, Section)}
    rows = {block: _rows(section, block) for block, section in blocks.items()}
    common = [rows[key.rpartition(".")[0]].pop(key) for key in COMMON]
    lines = [HEAD, *_table(COLUMNS, common)]
    lines += _entries("attack", "strategy", "Default space, for `space: auto`")
    lines += _entries("defence", "name", "What it adds to `space: auto`")
    lines.append("## Advanced\n")
    for block, rest in rows.items():
        lines.append(f"### `{block}`\n\n{blocks[block].__doc__}\n" if block else "### Top level\n")
        lines += _table(COLUMNS, rest.values())
    return "\n".join(lines)


def _rows(section: type[Section], block: str) -> dict[str, list[str]]:
    rows = {}
    for key, name in section.keys().items():
        field, dotted = section.model_fields[name], f"{block}.{key}".lstrip(".")
        default = field.get_default(call_default_factory=True)
        if not isinstance(default, Section) and dotted not in OF_AUDITS:
            rows[dotted] = [f"`{dotted}`", _shown(default), " ".join(_meaning(block, key, field))]
    return rows


def _meaning(block: str, key: str, field: FieldInfo) -> Iterator[str]:
    attack = block == "attack"
    if attack and (marks := AttackConfig.marks(key)):
        yield f"*{', '.join(MARKS[mark] for mark in marks).capitalize()}.*"
    yield from (field.description or "").split()
    if attack and key == "strategy":
        yield "They are listed [below](#attacks)."
    elif (names := choices(field.annotation)) and not _are_named(names, field):
        yield f"One of {_listed(names)}."
    if 0 < len(reading := readers(key, ENTRIES.get(block, {}))) <= MOST_READERS:
        yield f"Read by {_listed(reading)}."
    if attack and (forcing := [name for name, entry in ATTACKS.items() if key in entry.always]):
        yield f"Always on for {_listed(forcing)}."
    if attack and (defaults := _own_defaults(key)):
        yield f"Unset: {defaults}."


def _are_named(names: Iterable[Any], field: FieldInfo) -> bool:
    return all(_shown(name) in (field.description or "") for name in names)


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
        summary = entry.summary
        if block == "attack" and entry.needs:
            summary += f". It needs {' and '.join(need.words for need in entry.needs)}"
        rows.append([f"`{name}`", summary, ", ".join(settings), _space(entry.space)])
    yield from _table(["Name", "What it does", "Where it applies", auto], rows)


def version_1() -> str:
    """The table that docs/upgrading.md must hold."""
    now = Config()
    today = {key: _shown(now.get(key)) for key in VERSION_1}
    today["attack.momentum"] = "That of `burn_in.momentum`"
    rows = ([f"`{key}`", _shown(value), today[key]] for key, value in VERSION_1.items())
    return "\n".join(_table(["Key", "Version 1", "Now"], rows))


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
