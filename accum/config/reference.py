"""Prints the config reference, docs/config.md, from the schema."""

import json
from collections.abc import Iterator

from accum.config.fields import Section, choices
from accum.config.schema import Config

HEAD = """\
# Config reference

<!-- Generated from the schema by `make reference`. -->

A config is a YAML file; `accum presets quickstart` prints one. `--set key=value` overrides any key
below; setting a key that the space searches takes it out of the space. Numbers may be
written as `1e-2` or `16/255`. Accuracies are in percent and drops in points.
"""


def reference() -> str:
    return "\n".join([HEAD, *_section(Config, "")])


def _section(section: type[Section], block: str) -> Iterator[str]:
    yield f"## {f'`{block}`' if block else 'Top level'}\n"
    if block:
        yield f"{section.__doc__}\n"
    yield "| Key | Default | Meaning |\n|---|---|---|"
    blocks = {}
    for key, name in section.keys().items():
        field = section.model_fields[name]
        default = field.get_default(call_default_factory=True)
        if isinstance(default, Section):
            blocks[key] = type(default)
            continue
        if isinstance(default, float):
            default = float(f"{default:.4g}")
        shown = "unset" if default is None else f"`{json.dumps(default).strip(chr(34))}`"
        names = ", ".join(f"`{choice}`" for choice in choices(field.annotation))
        meaning = " ".join((field.description or "").split()) + f" One of {names}." * bool(names)
        yield f"| `{block}{'.' * bool(block)}{key}` | {shown} | {meaning} |"
    yield ""
    for key, inner in blocks.items():
        yield from _section(inner, key)


if __name__ == "__main__":
    print(reference(), end="")
