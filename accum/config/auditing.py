"""From any config to the victim that it describes, and on to the sweep for one defence."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import ValidationError

from accum.config.loading import load_config
from accum.config.overrides import override_key
from accum.config.problems import problems
from accum.config.relevance import why_unread
from accum.config.schema import Config
from accum.config.standard import TRIALS_AN_ATTACK, Cases
from accum.config.versions import CONFIG_VERSION
from accum.errors import InputError

FEWEST_SEEDS = 10  # on which a defence can be said to have held
PRICE_ROUNDS = 50
# Of these blocks only the named keys describe the victim, or an attack that the user adds.
KEPT = {
    "attack": ("setting", "epsilon", "ratio", "momentum", "factory", "options", "steps"),
    "search": ("min_accuracy", "max_accuracy_loss", "harm", "confirm", "trials"),
    "probes": (),
}


def victim_of(config: Config, overridden: Iterable[str]) -> Config:
    """A sweep's budget says nothing about an audit's, so ``search.trials`` counts only if it was
    overridden. The attacker has today's powers, whatever the config's version."""
    values, given = config.plain(), set(map(override_key, overridden))
    for block, keys in KEPT.items():
        values[block] = {key: values[block][key] for key in keys}
    if "search.trials" not in given:
        del values["search"]["trials"]
    if config.format_version == 1 and "search.confirm" not in given:
        del values["search"]["confirm"]
    if not config.attack.factory:
        del values["attack"]["steps"]
    return Config.model_validate(values | {"format_version": CONFIG_VERSION})


def ignored(overridden: Iterable[str]) -> list[str]:
    """The keys among these that an audit chooses for itself."""
    parts = {key: override_key(key).split(".") for key in overridden}
    return [
        key
        for key, (block, *inner) in parts.items()
        if block in KEPT and inner and inner[0] not in KEPT[block]
    ]


def defended(victim: Config, defence: str) -> Config:
    """The victim behind this defence, with only those of its ``defence`` keys that it reads."""
    chosen = {"defence.name": defence, "defence.factory": None}
    try:
        bare = victim.updated({"defence": {"name": defence}})
        own = {
            key: value
            for key, value in victim.plain()["defence"].items()
            if f"defence.{key}" not in chosen and not why_unread(bare, f"defence.{key}")
        }
        if not bare.defence.factories:
            own["options"] = {}
        if "price_rounds" not in _changed(victim):
            own["price_rounds"] = PRICE_ROUNDS
        return victim.updated({"defence": own | {"name": defence}})
    except ValidationError as error:
        reason = problems(error)[0][1].removeprefix("defence.name: ")
        raise InputError(f"--defences: {reason}") from None


def _changed(victim: Config) -> set[str]:
    return set(victim.defence.model_dump(exclude_defaults=True))


def survey_sweep(victim: Config) -> Config:
    """One trial with no attack, which trains the burn-in model and surveys it."""
    once = {"search.trials": 1, "search.confirm": 0, "search.baselines": False}
    attack = {"attack.strategy": "none", "attack.steps": 0, "probes.survey": True}
    return _without_own(defended(victim, "none")).updated(once | attack)


def audit_sweep(
    victim: Config, defence: str, cases: Cases, effort: int, search: Mapping[str, Any]
) -> Config:
    """``search`` holds further keys of that block."""
    attack, name = victim.attack, f"{victim.name}: {defence}"
    if attack.factory:
        own = {f"attack.{key}": getattr(attack, key) for key in ("factory", "options", "steps")}
        cases = cases | {attack.factory: own}
    searched = sum("space" in case for case in cases.values())
    trials = len(cases) - searched + TRIALS_AN_ATTACK * searched * effort
    chosen = {
        "cases": cases,
        "trials": victim.search.trials or trials,
        "confirm": victim.search.confirm * effort,
        "race": 2 + effort,
        "start": "middle",
        "ridge": False,
    }
    changes = {f"search.{key}": value for key, value in (chosen | dict(search)).items()}
    changes |= {"name": name, "tracking.experiment": victim.tracking.experiment or victim.name}
    return load_config(_without_own(defended(victim, defence)).plain(), changes)


def _without_own(config: Config) -> Config:
    return config.updated({"attack.factory": None, "attack.options": {}})
