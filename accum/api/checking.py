"""The functions that read no dataset and import no PyTorch."""

from collections.abc import Mapping
from typing import Any

from accum.config.loading import ConfigSource, load_config, preset_names, preset_path
from accum.config.schema import Config
from accum.config.space import extremes, halving_rounds, trial_count, why_unread
from accum.redaction import redact


def check(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Validate a config without reading its data, and say what a sweep of it would do.

    Args:
        config: A YAML file, a preset's name, or a dict.
        overrides: Dotted keys that replace the config's.

    Returns:
        The plan that ``accum check`` prints.

    Raises:
        InputError: The config is not valid.

    Example:
        >>> accum.check("demo", {"search.trials": 12})["trials"]
        12
    """
    loaded = load_config(config, overrides)
    loaded.tracking.check()
    search = loaded.search
    minimum = f"{search.floor(100.0):g}%"
    if search.min_accuracy is None:
        minimum = f"{100 - search.floor(100.0):g} points below accuracy_clean"
    race = halving_rounds(loaded, trial_count(loaded))
    race += [(search.leaders, search.race_seeds)] * bool(search.leaders)
    variants, written = list(extremes(loaded)), loaded.plain()["search"]
    return {
        "name": loaded.name,
        "seed": loaded.seed,
        "data": loaded.data.source,
        "model": loaded.model_name,
        "burn_in": loaded.model.checkpoint or f"{loaded.burn_in.epochs} epochs",
        "attack": "; ".join(dict.fromkeys(map(_attack, variants))),
        "defence": "; ".join(dict.fromkeys(variant.defence.source for variant in variants)),
        "objective": search.objective,
        "floor": minimum,
        "sampler": search.sampler,
        "trials": trial_count(loaded),
        "space": written["space"],
        "cases": list(search.cases),
        "case_settings": written["cases"],
        "unread": _unread(loaded),
        "repeats": search.repeats,
        "seeds": search.seed_count,
        "race": ", then ".join(f"{n} trials on {seeds} seeds" for n, seeds in race) or 0,
        "confirm": search.confirm,
        "resources": f"{loaded.resources.cpus} CPU and {loaded.resources.gpus:g} GPU a trial",
        "tracking": redact(loaded.tracking.mlflow_uri or "the sweep folder's mlflow.db"),
        "storage": redact(loaded.tracking.optuna_url or "the sweep folder's optuna.db"),
    }


def _attack(config: Config) -> str:
    attack = config.attack.resolved()
    parts = [attack.setting, attack.source]
    if attack.reads("trigger"):
        parts.append(f"{attack.trigger} trigger")
    if attack.picks_its_moment:
        parts.append("picks its moment")
    return ", ".join(parts)


def _unread(config: Config) -> list[str]:
    """The searched keys that can make no difference, each with the reason."""
    found = []
    for case in config.search.all_cases:
        variants = list(extremes(config, case))
        for key in case.space:
            if all(reasons := [why_unread(variant, key) for variant in variants]):
                found.append(f"{key}: {reasons[0]}")
    return list(dict.fromkeys(found))


def presets(name: str | None = None) -> list[str] | str:
    """List the configs that come with accum, or read one.

    Args:
        name: A preset's name. Default: list them all.

    Returns:
        That preset's YAML, or the names of all.

    Example:
        >>> "demo" in accum.presets()
        True
        >>> text = accum.presets("demo")
    """
    return preset_names() if name is None else preset_path(name).read_text("utf-8")
