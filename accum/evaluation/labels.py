"""What a defence is called in reports."""

from accum.config.defence import DefenceConfig
from accum.config.schema import flatten
from accum.evaluation.leaderboard import Leaderboard


def defence_name(defence: DefenceConfig) -> str:
    clients = ", per client" if defence.per_client else ""
    clip = f"clip ({defence.norm} {defence.bound:g}{clients})"
    name = "+".join(clip if link == "clip" else link for link in defence.links) or "none"
    may_score = defence.factories or any("action" in entry.keys for entry in defence.entries)
    return f"{name} (score only)" if may_score and defence.action == "score" else name


def defence_label(defence: DefenceConfig) -> str:
    """The name, with each setting of its strength that is not the default."""
    strength = {s.key for entry in defence.entries for s in entry.settings if s.labelled}
    changed = defence.model_dump(include=strength, exclude_defaults=True)
    usual = defence.model_copy(update={"rollback_momentum": None}).clears_momentum
    if defence.clears_momentum != usual and (defence.factories or usual):
        changed["rollback_momentum"] = defence.rollback_momentum
    settings = [f"{key} {value}" for key, value in (changed | flatten(defence.options)).items()]
    return f"{defence_name(defence)} ({', '.join(settings)})" if settings else defence_name(defence)


def defences_tried(board: Leaderboard) -> list[str]:
    """More than one if the search varies the defence."""
    jobs = {
        repr([pair for pair in job.params.items() if pair[0].startswith("defence.")]): job
        for job, _ in board.complete
    }
    labels = (defence_label(job.config(board.config).defence) for job in jobs.values())
    return list(dict.fromkeys(labels))
