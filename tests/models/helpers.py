"""Runs that are as small as a run can be."""

import accum
from accum.config.loading import load_config
from accum.models.building import build_model

SMALLEST = {
    "burn_in": {"epochs": 1, "batch_size": 20, "lr": 0.05},
    "victim": {"batch_size": 10, "lr": 0.05},
    "federation": {"clients": 10, "sampled": 5, "malicious": 1, "examples": 2},
    "attack": {"steps": 2, "validation_batch": 10, "craft_steps": 1},
    "defence": {"calibration_batches": 10, "price_rounds": 2},
    "search": {"min_accuracy": 0, "baselines": False},
}
ONLINE = {"attack.setting": "online"}


def factory(name):
    return {"model.factory": f"tests.models.zoo:{name}"}


def config_of(name, overrides=None):
    return load_config(SMALLEST, factory(name) | (overrides or {}))


def model_of(name, data, seed=0):
    return build_model(config_of(name).model, data, seed)


def run(path, overrides, **options):
    return accum.run(SMALLEST, {"data.path": str(path)} | overrides, **options)
