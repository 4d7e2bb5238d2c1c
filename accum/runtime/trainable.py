"""One attack as a trial of the user's own Tuner, on a node that may have none of their files."""

import copy
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ray import tune

from accum.config.loading import PATH_KEYS, ConfigSource, load_config, locate, read_file
from accum.config.overrides import RIVALS, override_key
from accum.config.schema import DECIDED, Config, flatten
from accum.config.victim import is_given
from accum.contents import Contents
from accum.data.dataset import Dataset
from accum.data.loading import load_dataset
from accum.data.values import in_unit_range
from accum.evaluation.breaks import search_seeds
from accum.evaluation.seed_means import SeedMean, by_step
from accum.models.building import unloaded_checkpoint
from accum.models.burn_in import burn_in_here
from accum.models.checkpoint_files import files_of
from accum.models.devices import device_for
from accum.models.modes import threads
from accum.models.user.preflight import needs_of, preflight
from accum.outcome import MEASURES, Point
from accum.plugins import Sources
from accum.progress import Progress
from accum.runtime.connection import chosen_address
from accum.runtime.inputs import Inputs, VictimFiles, sources_of
from accum.runtime.worker import adopt, unpacked
from accum.simulation.experiment import check_fit
from accum.simulation.loop import Probing
from accum.simulation.pipeline import check_floor, simulate
from accum.simulation.preparation import Given


@dataclass(frozen=True)
class _Shipment:
    """What the driver has read, which reaches each node through Ray's object store."""

    values: Mapping[str, Any]
    overrides: dict[str, Any]
    """The config as it was written, since some defaults follow keys that a trial may set."""
    config: Config
    data: Dataset
    contents: Contents
    sources: Sources
    checkpoint: Sources
    """The checkpoint's files, unless its weights are already loaded into the model."""
    folder: str
    """The driver's working directory. Tune gives each trial another."""
    seeds: int


def for_tuner(
    source: ConfigSource, overrides: Mapping[str, Any], live: Given, progress: Progress, seeds: int
) -> Callable[[dict[str, Any]], None]:
    config = load_config(source, overrides)
    unsearched: dict[str, Any] = {"search.space": {}, "search.cases": {}}
    given = {override_key(key): value for key, value in overrides.items()}
    given = {key: value for key, value in given.items() if not key.startswith(tuple(unsearched))}
    given |= unsearched | {key: config.get(key) for key in PATH_KEYS if config.get(key)}
    # A trial may choose another setting or attack, which could need the whole model.
    files = VictimFiles(config.updated(unsearched), progress, live, True, chosen_address(None))
    inputs = Inputs(bare := files.config, progress, files)
    given |= {key: bare.get(key) for key in DECIDED if bare.get(key) != config.get(key)}
    path = unloaded_checkpoint(config.model, inputs.data)
    shipment = _Shipment(
        copy.deepcopy(source) if isinstance(source, Mapping) else read_file(locate(source))[0],
        given,
        bare,
        replace(files.prepared.read, template=inputs.data.template),
        inputs.contents,
        # Those of the config's own space too, which the Tuner's may name.
        tuple(dict([*inputs.sources, *sources_of(config)]).items()),
        tuple((file.name, file.read_bytes()) for file in (files_of(path) if path else ())),
        os.getcwd(),
        seeds,
    )
    resources = {"cpu": config.resources.cpus, "gpu": config.resources.gpus}
    return tune.with_resources(tune.with_parameters(accum_trial, shipment=shipment), resources)


def accum_trial(params: dict[str, Any], shipment: _Shipment) -> None:
    adopt(shipment.sources)
    if shipment.folder not in sys.path:  # for a module that only ``params`` names
        sys.path.append(shipment.folder)
    config, base = _config_of(params, shipment), shipment.config
    data = shipment.data if config.data == base.data else load_dataset(config.data)
    same_victim = (config.data, config.model) == (base.data, base.model)
    if not same_victim:
        keeps = is_given(config.model.factory) and config.model == base.model
        data = replace(data, template=shipment.data.template if keeps else None)
    data = in_unit_range(data, not config.model.factory) if config.attack.online else data
    checked = _asked_of_the_model(config) == _asked_of_the_model(base)
    if shipment.checkpoint and config.model.checkpoint == base.model.checkpoint:
        file = unpacked(shipment.checkpoint) / shipment.checkpoint[0][0]
        config = config.updated({"model.checkpoint": str(file)})
    check_fit(config, data)
    with threads(config.resources.cpus):
        if not checked:
            preflight(config, data)
        start = burn_in_here(config, data, device_for(config))
    check_floor(config, start.accuracy, shipment.contents if same_victim else None)
    if shipment.seeds > 1:
        _report_means(config, data, shipment.seeds)
        return
    score = 0.0

    def report(point: Point) -> None:
        nonlocal score
        if point.feasible:
            score = max(score, point.drop or 0.0)
        figures = point.model_dump(include={"step", *MEASURES, "feasible", "violation"})
        _report(figures | {"accuracy_clean": start.accuracy, "score": score})

    simulate(config, data, start, Probing(dense_below=config.probes.dense_below, on_point=report))


def _report_means(config: Config, data: Dataset, seeds: int) -> None:
    """After each seed, the means so far at the step that is best on average. In the score, a seed
    that has not run counts as 0, so that a trial which a scheduler stops cannot win by luck."""
    runs = []
    for seed in search_seeds(config, seeds):
        seeded = config.updated({"seed": seed})
        with threads(config.resources.cpus):
            start = burn_in_here(seeded, data, device_for(config))
        runs.append(simulate(seeded, data, start, Probing()))
        fired = config.attack.picks_its_moment or any(run.ending == "fired" for run in runs)
        choices = {} if fired else by_step(runs)
        step, best = max(
            choices.items() or [(config.attack.steps, SeedMean.at_the_end(runs))],
            key=lambda choice: choice[1].merit("drop"),
        )
        counts = {"seeds": len(runs), "caught": best.caught, "step": step}
        _report(best.figures() | counts | {"score": best.merit("drop") * len(runs) / seeds})


def _report(figures: dict[str, Any]) -> None:
    """Tune's searchers and loggers take NaN, but not None."""
    tune.report({name: math.nan if value is None else value for name, value in figures.items()})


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
    kept = {
        key: v
        for key, v in shipment.overrides.items()
        if not RIVALS.get(key, set()) & chosen.keys()
    }
    return load_config(shipment.values, kept | chosen)
