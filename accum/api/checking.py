"""The jobs that read no dataset and import no PyTorch."""

from collections.abc import Mapping
from typing import Any

from accum.config.loading import ConfigSource, load_config
from accum.config.presets import preset_names, preset_path
from accum.config.space import trial_count
from accum.redaction import redact


def check(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Validate a config and return its plan. Raises ``InputError``."""
    loaded = load_config(config, overrides)
    loaded.tracking.check()
    search, attack = loaded.search, loaded.attack
    floor = f"{search.floor(100.0):g}%"
    if search.min_accuracy is None:
        floor = f"{100 - search.floor(100.0):g} points below accuracy_clean"
    return {
        "name": loaded.name,
        "seed": loaded.seed,
        "data": loaded.data.source,
        "model": loaded.model.source,
        "burn_in": loaded.model.checkpoint or f"{loaded.burn_in.epochs} epochs",
        "attack": f"{attack.setting}, {attack.strategy}, {attack.trigger} trigger",
        "defence": loaded.defence.source,
        "objective": search.objective,
        "floor": floor,
        "sampler": search.sampler,
        "trials": trial_count(loaded),
        "space": loaded.plain()["search"]["space"],
        "cases": list(search.cases),
        "repeats": search.repeats,
        "race": search.leaders and f"{search.leaders} trials on {search.race_seeds} seeds",
        "confirm": search.confirm,
        "resources": f"{loaded.resources.cpus} CPU and {loaded.resources.gpus:g} GPU a trial",
        "tracking": redact(loaded.tracking.mlflow_uri or "the sweep folder's mlflow.db"),
        "storage": redact(loaded.tracking.optuna_url or "the sweep folder's optuna.db"),
    }


def presets(name: str | None = None) -> list[str] | str:
    """The presets' names, or one preset's YAML."""
    return preset_names() if name is None else preset_path(name).read_text("utf-8")
