"""One attack as a trial of the user's own Tuner, on a node that may have none of their files."""

import copy
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ray import tune

from accum.config.loading import PATH_KEYS, ConfigSource, load_config, locate, read_file
from accum.config.overrides import RIVALS, override_key
from accum.config.schema import Config, flatten
from accum.data.dataset import Dataset
from accum.data.loading import load_dataset
from accum.models.burn_in import burn_in_here
from accum.models.devices import device_for
from accum.models.modes import threads
from accum.models.user.preflight import needs_of, preflight
from accum.outcome import MEASURES, Point
from accum.plugins import Sources
from accum.progress import Progress
from accum.runtime.inputs import Inputs, sources_of
from accum.runtime.worker import adopt, unpacked
from accum.simulation.experiment import check_fit
from accum.simulation.loop import Probing
from accum.simulation.pipeline import check_floor, simulate


@dataclass(frozen=True)
class _Shipment:
    """What the driver has read, which reaches each node through Ray's object store."""

    values: Mapping[str, Any]
    overrides: dict[str, Any]
    """The config as it was written, since some defaults follow keys that a trial may set."""
    config: Config
    data: Dataset
    sources: Sources
    checkpoint: bytes | None
    folder: str
    """The driver's working directory. Tune gives each trial another."""


def for_tuner(
    source: ConfigSource, overrides: Mapping[str, Any], progress: Progress
) -> Callable[[dict[str, Any]], None]:
    config = load_config(source, overrides)
    unsearched: dict[str, Any] = {"search.space": {}, "search.cases": {}}
    given = {override_key(key): value for key, value in overrides.items()}
    given = {key: value for key, value in given.items() if not key.startswith(tuple(unsearched))}
    given |= unsearched | {key: config.get(key) for key in PATH_KEYS if config.get(key)}
    inputs = Inputs(bare := config.updated(unsearched), progress)
    shipment = _Shipment(
        copy.deepcopy(source) if isinstance(source, Mapping) else read_file(locate(source))[0],
        given,
        bare,
        inputs.data,
        # Those of the config's own space too, which the Tuner's may name.
        tuple(dict([*inputs.sources, *sources_of(config)]).items()),
        Path(config.model.checkpoint).read_bytes() if config.model.checkpoint else None,
        os.getcwd(),
    )
    resources = {"cpu": config.resources.cpus, "gpu": config.resources.gpus}
    return tune.with_resources(tune.with_parameters(accum_trial, shipment=shipment), resources)


def accum_trial(params: dict[str, Any], shipment: _Shipment) -> None:
    adopt(shipment.sources)
    if shipment.folder not in sys.path:  # for a module that only ``params`` names
        sys.path.append(shipment.folder)
    config, base = _config_of(params, shipment), shipment.config
    data = shipment.data if config.data == base.data else load_dataset(config.data)
    checked = _asked_of_the_model(config) == _asked_of_the_model(base)
    if shipment.checkpoint and config.model.checkpoint == base.model.checkpoint:
        name = Path(config.model.checkpoint or "").name
        file = unpacked(((name, shipment.checkpoint),)) / name
        config = config.updated({"model.checkpoint": str(file)})
    check_fit(config, data)
    with threads(config.resources.cpus):
        if not checked:
            preflight(config, data)
        start = burn_in_here(config, data, device_for(config))
    check_floor(config, start.accuracy)
    score = 0.0

    def report(point: Point) -> None:
        nonlocal score
        if point.feasible:
            score = max(score, point.drop or 0.0)
        figures = point.model_dump(include={"step", *MEASURES, "feasible", "violation"})
        # Tune's searchers and loggers take NaN, but not None.
        figures = {name: math.nan if value is None else value for name, value in figures.items()}
        tune.report(figures | {"accuracy_clean": start.accuracy, "score": score})

    simulate(config, data, start, Probing(on_point=report))


def _asked_of_the_model(config: Config) -> object:
    return config.data, config.model, config.victim.carry_optimiser, needs_of(config)


def _config_of(params: Mapping[str, Any], shipment: _Shipment) -> Config:
    chosen = {
        override_key(key): value.item() if isinstance(value, np.generic) else value
        for key, value in flatten(params).items()
    }
    for key in filter(chosen.get, PATH_KEYS):
        chosen[key] = os.path.join(shipment.folder, os.path.expanduser(chosen[key]))
    given = tune.get_context().get_trial_resources().bundles[0]
    chosen["resources.cpus"] = max(1, int(given.get("CPU", 0)))
    chosen["resources.gpus"] = min(1.0, given.get("GPU", 0.0))
    kept = {key: v for key, v in shipment.overrides.items() if RIVALS.get(key) not in chosen}
    return load_config(shipment.values, kept | chosen)
