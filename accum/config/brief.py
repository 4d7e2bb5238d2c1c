"""A config as YAML, without the keys whose defaults give the same."""

from contextlib import suppress
from typing import Any

import yaml
from pydantic import ValidationError

from accum.config.schema import EPOCHS, METRIC, RATE, Config
from accum.config.versions import KEY


def to_brief_yaml(config: Config) -> str:
    """Some defaults follow other keys, so a key goes only if the config reads the same without it.
    The version stays, since it decides the defaults. So do the keys that the inputs decide."""
    values, own_model = config.plain(), config.model.factory or config.model.checkpoint
    kept = {KEY, METRIC, *((EPOCHS, RATE) if own_model else ())}
    usual = Config.model_validate({KEY: config.format_version})
    for name, block in list(values.items()):
        holder: dict[str, Any] = block if isinstance(block, dict) else values
        for key in list(block) if holder is block else [name]:
            dotted = f"{name}.{key}" if holder is block else name
            if dotted not in kept and holder[key] == usual.get(dotted):
                value = holder.pop(key)
                if not _reads_as(values, config):
                    holder[key] = value
    brief = {name: block for name, block in values.items() if block != {}}
    return yaml.safe_dump(brief, sort_keys=False, allow_unicode=True)


def _reads_as(values: dict[str, Any], config: Config) -> bool:
    with suppress(ValidationError):
        return Config.model_validate(values).plain() == config.plain()
    return False
