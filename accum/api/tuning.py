"""The pipeline as a function for the user's own Ray Tune."""

from collections.abc import Callable, Mapping
from typing import Any

from accum.config.loading import ConfigSource
from accum.progress import Progress


def trainable(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Progress | None = None,
) -> Callable[[dict[str, Any]], None]:
    """Make a function for ``tune.Tuner`` that runs one attack, burn-in included, in each trial.

    The Tuner's ``param_space`` has dotted config keys. At each probe the trial reports ``step``,
    ``accuracy_before``, ``drop``, ``feasible``, and ``score``, the best feasible drop so far or 0.

    Args:
        config: A YAML file, a preset's name, or a dict. Its own space and cases are not searched.
        overrides: Dotted keys that replace the config's.
        progress: Receives the notices about the model.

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

    return for_tuner(config, overrides or {}, progress or Progress())
