"""Whether sweeps can be set side by side."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from accum.config.relevance import why_unread
from accum.config.space import BUDGET, extremes
from accum.evaluation.grid import shown
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.summary import Summary
from accum.evaluation.warnings.fairness import unseen_examples
from accum.store.folder import Folder
from accum.store.records import Manifest

POWERS = ("attack.evade", "attack.outnumber", "attack.foresight", "attack.direct")


class Compared(NamedTuple):
    folder: Folder
    manifest: Manifest
    board: Leaderboard
    summary: Summary


def mismatches(sweeps: dict[str, Compared]) -> Iterator[str]:
    aspects = {label: _aspects(sweep) for label, sweep in sweeps.items()}
    for aspect in dict.fromkeys(aspect for found in aspects.values() for aspect in found):
        having = {label: found[aspect] for label, found in aspects.items() if aspect in found}
        if len({repr(values[1:]) for values in having.values()}) > 1:
            listed = "; ".join(f"{label}: {values[0]}" for label, values in having.items())
            yield f"The sweeps differ in {aspect} ({listed}), so their drops are not comparable."


def _aspects(sweep: Compared) -> dict[str, tuple[Any, ...]]:
    """For each aspect, how it is shown, and then what decides whether two are the same."""
    config, summary, prints = sweep.manifest.config, sweep.summary, sweep.manifest.fingerprints
    model, source = config.model, prints.get(f"the module of {config.model.factory}")
    trained = (
        f"checkpoint {(prints.get('model.checkpoint') or '')[:8]}"
        if model.checkpoint
        else f"{config.burn_in.epochs} epochs"
    )
    details = [
        summary["model"],
        None if model.factory else f"{model.norm} norm",
        f"width {model.width}" if model.width else None,
        trained,
    ]
    data = f"{Path(config.data.source).name} {(prints['data'] or '')[:8]}"
    data += ", augmented" if config.data.augments else ""
    return {
        "data": (data, prints["data"], config.data.augments, config.data.mean, config.data.std),
        "model": (
            name := ", ".join(filter(None, details)),
            name,
            source,
            config.burn_in,
            config.victim,
        ),
        "floor": (summary["accuracy_floor"],) * 2,
        "setting": (summary["setting"],) * 2,
    } | {key: (shown(value), value) for key, value in _threat_model(sweep.manifest).items()}


def _threat_model(manifest: Manifest) -> dict[str, Any]:
    """What the monitor sees and what the attacker may do; of a searched budget, the most."""
    config, variants = manifest.config, list(extremes(manifest.config))

    def tried(key: str) -> str:
        return ", ".join(sorted({shown(variant.get(key)) for variant in variants}))

    found = {
        "attack.strategy": ", ".join(sorted({variant.attack.source for variant in variants})),
        "data.stream": unseen_examples(config, manifest.contents),
        "search.harm": config.search.harm,
        "monitor.metric": config.monitor.metric,
        "monitor.gamma": config.monitor.gamma,
        f"monitor.every of {config.attack.setting} rounds": config.monitor_every,
    }
    found |= {key: tried(key) for key in POWERS if not why_unread(config, key)}
    if not config.attack.online:
        return found | {f"federation.{key}": value for key, value in config.federation}
    return found | {key: max(variant.get(key) for variant in variants) for key in BUDGET}
