"""One attack with no search: in this process, or in each trial of the user's own Ray Tune."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.api.call import Call
from accum.config.loading import ConfigSource
from accum.config.search import MOST_SEEDS
from accum.errors import InputError
from accum.progress import Progress, usual_progress

if TYPE_CHECKING:
    from torch import nn


def run(
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    model: "nn.Module | None" = None,
    data: object = None,
    save: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run one attack with the values under ``attack``, in this process and with no search.

    Args:
        config: A YAML file, a preset's name, or a dict.
        overrides: Dotted keys that replace the config's.
        model: A live ``nn.Module``, which counts as trained and is left as it is.
        data: What a ``data.factory`` would return: a ``Dataset`` or ``(x, y)``, or a dict of these
            under ``train`` and ``test``.
        save: A folder for the models before and after the trigger, and the trigger itself.
        progress: Receives the progress and the notices.

    Returns:
        The figures of the last step and the warnings, as ``accum run --json`` prints them.

    Example:
        >>> figures = accum.run("demo", {"attack.strategy": "flatten", "attack.steps": 1000})
        >>> figures["feasible"], figures["drop"]
    """
    call = Call({} if config is None else config, overrides, model, data)
    from accum.evaluation.summary import summarise_run
    from accum.models.devices import device_for, kind_of
    from accum.simulation.pipeline import run_here

    folder = None if save is None else Path(save)
    loaded, outcome = run_here(call.config(), folder, progress or usual_progress(), call.given)
    return summarise_run(loaded, outcome, kind_of(device_for(loaded))).model_dump(mode="json")


def trainable(
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    model: "nn.Module | None" = None,
    data: object = None,
    progress: Progress | None = None,
    seeds: int = 1,
) -> Callable[[dict[str, Any]], None]:
    """Make a function for ``tune.Tuner`` that runs one attack, burn-in included, in each trial.

    The Tuner's ``param_space`` has dotted config keys. At each probe the trial reports ``step``,
    ``accuracy_before``, ``drop``, ``feasible``, and ``score``, the best feasible drop so far or 0.

    Args:
        config: A YAML file, a preset's name, or a dict. Its own space and cases are not searched.
        overrides: Dotted keys that replace the config's.
        model: A live ``nn.Module``, which counts as trained and is left as it is.
        data: What a ``data.factory`` would return: a ``Dataset`` or ``(x, y)``, or a dict of these
            under ``train`` and ``test``.
        progress: Receives the notices about the model.
        seeds: With several, a trial runs on each in turn and reports once after each: ``seeds``,
            ``caught``, and the means at the ``step`` that is best on average.

    Returns:
        The trainable. It asks for the config's ``resources``, unless ``tune.with_resources``
        gives it others.

    Raises:
        InputError: The config, the data or the model cannot be used.

    Example:
        >>> from ray import tune
        >>> space = {"attack.lambda": tune.loguniform(0.1, 2)}
        >>> settings = tune.TuneConfig(metric="score", mode="max", num_samples=8)
        >>> tune.Tuner(accum.trainable("demo"), param_space=space, tune_config=settings).fit()
    """
    from accum.runtime.trainable import for_tuner

    call = Call({} if config is None else config, overrides, model, data)
    if not (isinstance(seeds, int) and 0 < seeds <= MOST_SEEDS):
        raise InputError(f"seeds is a whole number from 1 to {MOST_SEEDS:,}, not {seeds!r}")
    return for_tuner(call.source, call.overrides, call.given, progress or usual_progress(), seeds)
