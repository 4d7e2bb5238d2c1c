"""The versions of the config format. A version only chooses the defaults of keys left out."""

from collections.abc import Mapping
from typing import Any

CONFIG_VERSION = 2
# What each key meant in version 1, where that is not its default now.
VERSION_1 = {
    "data.stream": 0,
    "federation.batch_norm": "coupled",
    "federation.trigger_round": "shared",
    "attack.lambda": 0.2,
    "attack.momentum": 0.9,
    "attack.amplify": 0.0,
    "attack.trigger": "clean",
    "attack.evade": False,
    "attack.outnumber": False,
    "attack.foresight": True,
    "attack.direct": "paper",
    "defence.calibration_batches": 40,
    "search.confirm": 5,
}


def with_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which each dotted key that ``values`` leaves out is set."""
    filled = {str(key).lower(): value for key, value in values.items()}
    for key, default in defaults.items():
        name, inner = key.split(".")
        block = {} if filled.get(name) is None else filled[name]
        if isinstance(block, dict) and inner not in (str(given).lower() for given in block):
            filled[name] = block | {inner: default}
    return filled
