"""What a defence is called in reports."""

from accum.config.defence import ONLINE_ONLY, DefenceConfig
from accum.config.schema import flatten
from accum.tracking.standing import Standing

_CALIBRATED = ("false_alarm_rate",)
_DISCREPANCY = (*_CALIBRATED, "threshold", "threshold_growth")
# The keys that make two defences of one name differ in strength.
STRENGTH: dict[str, tuple[str, ...]] = {
    "trimmed-mean": ("tolerated",),
    "multi-krum": ("tolerated",),
    "validate": (*_CALIBRATED, "trusted"),
    "kd": (*_CALIBRATED, "sigma"),
    "lid": (*_CALIBRATED, "neighbours"),
    "gda": _CALIBRATED,
    "gmm": _CALIBRATED,
    "discrepancy": _DISCREPANCY,
    "dsc": (*_DISCREPANCY, "correction_steps", "correction_rate", "correction_radius"),
}


def defence_name(defence: DefenceConfig) -> str:
    if defence.name == "clip":
        return f"clip ({defence.norm} {defence.bound:g}{', per client' * defence.per_client})"
    may_score = defence.name in ONLINE_ONLY or bool(defence.factory)
    return defence.source + " (score only)" * (may_score and defence.action == "score")


def defence_label(defence: DefenceConfig) -> str:
    """The name, with each setting of its strength that is not the default."""
    changed = defence.model_dump(include={*STRENGTH.get(defence.name, ())}, exclude_defaults=True)
    usual = defence.model_copy(update={"rollback_momentum": None}).clears_momentum
    if defence.clears_momentum != usual and (defence.factory or defence.name == "validate"):
        changed["rollback_momentum"] = defence.rollback_momentum
    settings = [f"{key} {value}" for key, value in (changed | flatten(defence.options)).items()]
    return defence_name(defence) + f" ({', '.join(settings)})" * bool(settings)


def defences_tried(standing: Standing) -> list[str]:
    """More than one if the search varies the defence."""
    jobs = {
        repr([pair for pair in job.params.items() if pair[0].startswith("defence.")]): job
        for job, _ in standing.complete
    }
    labels = (defence_label(job.config(standing.config).defence) for job in jobs.values())
    return list(dict.fromkeys(labels))
