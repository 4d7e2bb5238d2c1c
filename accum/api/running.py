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
    from accum.evaluation.inputs import recorded
    from accum.evaluation.loss_monitor import loss_monitor
    from accum.evaluation.warnings.validity import run_warnings
    from accum.models.devices import device_for, kind_of
    from accum.simulation.pipeline import run_here

    outcome = run_here(loaded, None if save is None else Path(save), progress or Progress())
    details = {
        "accuracy_floor",
        "ending",
        "caught_at",
        "alarms",
        "seconds_per_round",
        "detection",
    }
    price = outcome.baselines and outcome.baselines.price
    return {
        "seed": loaded.seed,
        **outcome.figures(outcome.last),
        **outcome.model_dump(include=details),
        "price": price.model_dump() if price else None,
        "model": outcome.contents and outcome.contents.model,
        "device": kind_of(device_for(loaded)),
        "attack": loaded.attack.source,
        "loss_monitor": loss_monitor([outcome]),
        **recorded(outcome.contents),
        "warnings": run_warnings(loaded, outcome, outcome.contents),
    }
