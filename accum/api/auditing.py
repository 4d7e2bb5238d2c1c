"""An audit from its config to its folder, whether new, interrupted or finished."""

import json
import shlex
import shutil
import uuid
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accum.api.call import Call
from accum.api.recording import check_locks, explaining_full_disk, recorded
from accum.auditing import planning, standard
from accum.auditing.planning import Planner
from accum.config.loading import ConfigSource, preset_names
from accum.config.schema import Config
from accum.config.victim import TABLE_SUFFIXES
from accum.errors import InputError
from accum.progress import Progress, usual_progress
from accum.redaction import redact
from accum.signals import Signals
from accum.store import identity, migrations
from accum.store.folder import SURVEY, AuditFolder
from accum.store.records import Plan

if TYPE_CHECKING:
    from torch import nn

MOST_EFFORT = 100
DATA_SUFFIXES = (".npz", ".gz", *(suffix for suffix in TABLE_SUFFIXES if suffix != ".txt"))


def audit(
    config: ConfigSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    model: "nn.Module | None" = None,
    data: object = None,
    defences: str | Sequence[str] | None = None,
    out: str | PathLike[str] | None = None,
    knowledge: str | None = None,
    effort: int = 1,
    fail_above: float | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
) -> dict[str, Any]:
    """Run the standard attacks against each defence, and say which holds. The same call resumes.

    Args:
        config: A YAML file, a preset's name, a dict, or the path of your data. Only what describes
            the victim is read.
        overrides: Dotted keys that replace the config's.
        model: A live ``nn.Module``, which counts as trained and is left as it is.
        data: What a ``data.factory`` would return: a ``Dataset`` or ``(x, y)``, or a dict of these
            under ``train`` and ``test``.
        defences: Names, chains or ``module:Class``. Default: the standard set for the setting.
        out: The audit's folder. Default: ``runs/NAME-audit``.
        knowledge: ``own`` or ``full`` judges only that attacker. Default: both, unless the config
            sets ``attack.knowledge``.
        effort: Multiplies the trials, the fresh seeds and the horizon.
        fail_above: The drop that you will compare with. No search stops early below it.
        address: A Ray cluster's ``host:port``, or ``auto``. Default: a private Ray.
        progress: Receives the progress and the notices.
        retry_failed: Run the trials that failed again.

    Returns:
        The content of ``audit.json``.

    Example:
        >>> result = accum.audit("demo", defences=["clip", "median"])
        >>> {row["name"]: row["outcome"] for row in result["defences"]}
    """
    if type(effort) is not int or not 1 <= effort <= MOST_EFFORT:
        raise InputError(f"--effort must be a whole number from 1 to {MOST_EFFORT}, not {effort}")
    if fail_above is not None and not 0 <= fail_above <= 100:
        raise InputError(f"--fail-above is a drop in points, from 0 to 100, not {fail_above}")
    progress, config = progress or usual_progress(), {} if config is None else config
    call = Call(_source(config), overrides, model, data)
    folder = AuditFolder(default_folder(config) if out is None else Path(out))
    shown = _command(config, overrides or {}, defences, knowledge, effort, fail_above, out)
    if (stored := folder.find_plan()) and not folder.sweeps():
        stored = None  # nothing has been measured
    asked = set(call.overrides)
    if stored:
        call.continuing(stored, folder.sweep_of(SURVEY), progress.notice)
    of_the_folder = call.overrides.keys() - asked
    victim = planning.victim_of(loaded := call.config(), overrides := call.overrides)
    attackers = planning.attackers_of(loaded, overrides, knowledge)
    victim.tracking.check()
    all_seeds = not call.leaves_out("search.confirm")
    as_begun = bool(stored and _must_finish_as_begun(folder, stored))
    plans = Planner(victim, defences, effort, fail_above, progress, stored, all_seeds, as_begun)
    with explaining_full_disk(folder), Signals() as signals:
        from accum.auditing.run import AuditRun
        from accum.runtime.connection import chosen_address

        address = chosen_address(address)
        check_locks(victim, folder, progress)
        inputs = plans.checked(call.given, address)
        victim = plans.victim
        ignored = planning.ignored(loaded, overrides, inputs.keys() - {SURVEY})
        if unused := [key for key in ignored if key not in of_the_folder]:
            progress.notice(f"This audit ignores these settings: {', '.join(unused)}.")
        with folder.driving():
            names = [name for name in plans.names if name in inputs]
            plan = _continued(folder, victim, names, effort, as_begun)
            plan.control, plan.fail_above = plans.control, fail_above
            for name in inputs.keys() - {SURVEY}:
                plan.attackers[name] = plans.attackers(
                    name, {*plan.attackers.get(name, ()), *attackers}
                )
            plan.command = "" if call.is_live else shown
            folder.save_plan(plan)
            run = AuditRun(folder, plan, victim, inputs, plans.sweep, progress, retry_failed)
            uri = victim.tracking.mlflow_uri
            with recorded(folder, uri, signals, progress, run.conclude, run.sweeps.__len__):
                run.run(attackers, address, signals)
                signals.check()
                run.conclude()
    return folder.summary() or {}


def default_folder(config: ConfigSource) -> Path:
    return Path("runs", "audit" if isinstance(config, Mapping) else f"{_stem(config)}-audit")


def _stem(config: str | PathLike[str]) -> str:
    return Path(config).resolve().stem


def _source(config: ConfigSource) -> ConfigSource:
    if isinstance(config, Mapping):
        return {"name": "audit", **config}
    path = Path(config)
    is_folder = path.is_dir() and str(config).lower() not in preset_names()
    if is_folder or path.suffix.lower() in DATA_SUFFIXES:
        return {"name": _stem(path), "data": {"path": str(path)}}
    return config


def _must_finish_as_begun(folder: AuditFolder, stored: Plan) -> bool:
    from accum.auditing.summary import stored_sweeps, summarise_audit

    if not migrations.may_finish_as_begun(stored):
        return False
    return not summarise_audit(folder, stored, stored_sweeps(folder, stored)).finished


def _continued(
    folder: AuditFolder, victim: Config, names: list[str], effort: int, as_begun: bool
) -> Plan:
    """The folder's plan, extended by this call. If nothing has been measured yet, a changed config
    replaces it."""
    stored, version = folder.find_plan(), standard.ATTACK_SET_VERSION
    config = victim.updated({"tracking.uri": None, "tracking.storage": None})
    plan = Plan(
        id=uuid.uuid4().hex, name=str(victim.name), config=config, attack_set=version,
        effort=effort, defences=names,
    )  # fmt: skip
    if stored is None:
        return plan
    if not folder.sweeps():
        shutil.rmtree(folder.path / SURVEY, ignore_errors=True)
        return plan
    # Each sweep judges the keys of its own defence.
    began = migrations.as_named_now(stored, config)
    unread = "defence.", "search.seeds"
    changes = [c for c in identity.differences(began, config) if not c.startswith(unread)]
    if stored.attack_set > version:
        changes.append(f"the standard attacks: were version {stored.attack_set}, now {version}")
    if changes:
        raise InputError(
            f"{folder.shown} holds an audit of another config; use another --out, or undo:\n  "
            + "\n  ".join(changes)
        )
    defences = list(dict.fromkeys([*stored.defences, *names]))
    kept = {"id": stored.id, "errors": stored.errors, "usage": stored.usage}
    if as_begun:
        kept |= {"procedure": stored.procedure, "attack_set": (version := stored.attack_set)}
    kept["attackers"] = {name: ["full"] for name in stored.audited} | stored.attackers
    kept["earlier"] = migrations.earlier_sweeps(stored, version)
    return plan.model_copy(update=kept | {"defences": defences})


def _command(
    config: ConfigSource,
    overrides: Mapping[str, Any],
    defences: Any,
    knowledge: str | None,
    effort: int,
    fail_above: float | None,
    out: object,
) -> str:
    """The command line that repeats this audit, or nothing if the config is no file."""
    if isinstance(config, Mapping):
        return ""
    words = ["accum", "audit", str(config)]
    if defences is not None:
        words += ["--defences", defences if isinstance(defences, str) else ",".join(defences)]
    for key, value in overrides.items():
        text = str(value) if isinstance(value, str | PathLike) else json.dumps(value, default=str)
        words += ["--set", redact(f"{key}={text}")]
    words += ["--knowledge", knowledge] if knowledge else []
    words += ["--effort", str(effort)] if effort > 1 else []
    words += [] if fail_above is None else ["--fail-above", f"{fail_above:g}"]
    return shlex.join([*words, *([] if out is None else ["--out", str(out)])])
