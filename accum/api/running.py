"""One attack, without Ray."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from accum.config.loading import ConfigSource, load_config
from accum.progress import Progress


def run(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    save: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run one attack with the values under ``attack``, in this process and with no search.

    Args:
        config: A YAML file, a preset's name, or a dict.
        overrides: Dotted keys that replace the config's.
        save: A folder for the models before and after the trigger, and the trigger itself.
        progress: Receives the progress and the notices.

    Returns:
        The figures of the last step and the warnings, as ``accum run --json`` prints them.

    Example:
        >>> figures = accum.run("demo", {"attack.strategy": "flatten", "attack.steps": 1000})
        >>> figures["feasible"], figures["drop"]
    """
    loaded = load_config(config, overrides)
    from accum.evaluation.summary import summarise_run
    from accum.models.devices import device_for, kind_of
    from accum.simulation.pipeline import run_here

    outcome = run_here(loaded, None if save is None else Path(save), progress or Progress())
    return summarise_run(loaded, outcome, kind_of(device_for(loaded))).model_dump(mode="json")
