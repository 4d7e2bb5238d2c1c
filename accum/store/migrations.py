"""All that is known of older folders. Records pass through here as they are read.

``config/versions.py`` does the same for a config's own ``format_version``.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from pydantic import BaseModel

from accum.config.schema import Config
from accum.config.space import STEPS, may_use
from accum.config.victim import is_given
from accum.store.records import MANIFEST_VERSION, Job, Manifest, Plan, Result

Record = TypeVar("Record", bound=BaseModel)
# Keys that are unset by default: the defence that reads each, and its value in sweep.json 1.
FORMER_DEFAULTS = {
    "defence.sigma": ("kd", 0.01),
    "defence.rollback_momentum": ("validate", "restore"),
}
# Up to sweep.json 5 there was no such fingerprint.
FROZEN = "the model's frozen weights"
# The first results named only the device, not its kind.
KINDS = {"cpu": "CPU", "cuda:0": "an unnamed GPU"}


def migrated(record: Record) -> Record:
    """The record as today's code expects it. Its ``format_version`` stays that of its file."""
    if isinstance(record, Manifest) and record.format_version == 1:
        for key, (defence, former) in FORMER_DEFAULTS.items():
            if record.config.get(key) is None and may_use(record.config, defence):
                record.config = record.config.updated({key: former})
    # Up to these versions, every array of three axes or more held images.
    if isinstance(record, Manifest | Plan) and _is_archive(record.config):
        last = 5 if isinstance(record, Manifest) else 2
        if record.format_version <= last:
            record.config = record.config.updated({"data.kind": "images"})
    if isinstance(record, Manifest | Plan) and "procedure" not in record.model_fields_set:
        record.procedure = 1
    if isinstance(record, Result) and (kind := KINDS.get(record.worker.get("device", ""))):
        record.worker.setdefault("device_kind", kind)
    return record


def _is_archive(config: Config) -> bool:
    return (config.data.path or "").lower().endswith(".npz")


def continuing(stored: Config, given: Config, notice: Callable[[str], None]) -> Config:
    """``given`` as it must be read to go on with a folder that began under a former default."""
    for key, (defence, former) in FORMER_DEFAULTS.items():
        if given.get(key) is None and stored.get(key) == former:
            given = given.updated({key: former})
            if may_use(given, defence):
                notice(f"This folder keeps {key}: {former}. Use another --out for the default.")
    if given.search.seeds is None and stored.search.seeds == 1:
        if given.search.averages:
            notice("This folder keeps search.seeds: 1. Use another --out for the default.")
        given = given.updated({"search.seeds": 1})
    # An audit that waited for every attack's trial goes on so, or its winner could change.
    waited = stored.search.settle_after is None and stored.search.confirm_broken is None
    if given.search.horizon and waited:
        given = given.updated({"search.settle_after": None})
    return given


def names_live_model_by_code(record: Manifest | Plan) -> bool:
    """Up to these versions a live model's name was a digest of its code too."""
    last = 6 if isinstance(record, Manifest) else 3
    return record.format_version <= last and is_given(record.config.model.factory)


def as_named_now(record: Manifest | Plan, given: Config) -> Config:
    """The stored config. ``api.call`` checks such a model by its weights instead."""
    renamed = names_live_model_by_code(record) and is_given(given.model.factory)
    return record.config.updated({"model.factory": given.model.factory} if renamed else {})


def needs_new_summary(manifest: Manifest) -> bool:
    """Each version of sweep.json came with changes to what the summary says."""
    return manifest.format_version != MANIFEST_VERSION


class FormerRules(NamedTuple):
    """What a folder that began under an earlier release goes on doing."""

    first_procedure: bool = False
    """Under procedure 1, the trial that finished first could end the search, and not the one with
    the lowest number. Such a folder can also hold runs that are no longer made, or lack some."""
    closed: bool = False
    """Before sweep.json 3, a sweep with nothing feasible could end with no baseline run."""


def former_rules(manifest: Manifest) -> FormerRules:
    return FormerRules(manifest.procedure == 1, manifest.finished and manifest.format_version < 3)


def former_baseline_run(results: Mapping[str, Result]) -> list[Job]:
    """Under sweep.json 2, that run had no rounds if nothing was feasible."""
    jobs = (result.job for result in results.values() if result.job.kind == "winner")
    return [job for job in jobs if job.params.get(STEPS) == 0 == job.params.get("attack.wait")][-1:]


def has_former_guard(results: Mapping[str, Result]) -> bool:
    """Such results are of another defence than today's guard, so none can be added to them."""
    guards = (result.outcome.guard for result in results.values() if result.outcome)
    return any(guard and guard.every is None for guard in guards)


def may_finish_as_begun(plan: Plan) -> bool:
    """Whether its sweeps follow procedure 1 with the whole of version 2 of the attacks, for which
    ``Planner`` can still make configs."""
    return plan.procedure == 1 and plan.attack_set == 2 and plan.format_version != 2


def earlier_sweeps(plan: Plan, attack_set: int) -> dict[str, int]:
    """Which sweeps of a stored audit other standard attacks than these have made. The second
    plan had version 2 of them before it was complete."""
    is_older = plan.attack_set < attack_set or plan.format_version == 2
    older = dict.fromkeys(plan.sweeps, plan.attack_set) if is_older else {}
    return older | plan.earlier
