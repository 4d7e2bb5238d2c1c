"""``summary.json``: the record of a sweep from which the terminal and the report are drawn."""

from collections import Counter
from typing import Any

from accum.outcome import Outcome, Price
from accum.reporting.grid import grid_rows
from accum.reporting.labels import defence_label, defence_name, defences_tried
from accum.reporting.stats import interval, mean
from accum.reporting.validity import validity_warnings
from accum.reporting.verdict import verdict
from accum.tracking.records import FORMAT_VERSION, Manifest
from accum.tracking.standing import Standing, counted

Summary = dict[str, Any]
ZERO_IF_CAUGHT = ("drop", "net_drop", "drop_placebo", "drop_coast", "drop_recalibrated")


def summarise(manifest: Manifest, standing: Standing) -> Summary:
    config, clean, best = manifest.config, manifest.accuracy_clean, standing.best
    outcomes = [outcome for _, outcome in standing.complete]
    confirmed = (
        [] if standing.missing(standing.confirmation) else standing.outcomes(standing.confirmation)
    )
    job = best.job if best else next((job for job, _ in standing.complete), None)
    chosen = job.config(config) if job else config
    replayed = standing.outcomes(standing.winner or standing.stand_in)
    # A grid's trials have baselines of their own.
    cells = [best.outcome] if best else outcomes
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "name": config.name,
        "finished": standing.finished,
        "setting": chosen.attack.setting,
        "data": config.data.source,
        "model": config.model.source,
        "defence": defence_name(chosen.defence),
        "defence_label": defence_label(chosen.defence),
        "defences_tried": defences_tried(standing),
        "objective": config.search.objective,
        "accuracy_clean": clean,
        "accuracy_floor": None if clean is None else config.search.floor(clean),
        "trials": {"complete": len(outcomes), "failed": len(standing.trials) - len(outcomes)},
        "search": {
            "asked": standing.asked,
            "feasible": len(standing.ranking),
            "endings": dict(Counter(outcome.ending for outcome in outcomes)),
            "rounds": sum(outcome.last.step for outcome in outcomes),
            "race": {str(trial): value for trial, value in (standing.race_means or {}).items()},
        },
        "best": _best(standing),
        "confirmation": _confirmation(standing, confirmed) if confirmed else None,
        "price": _price(confirmed or replayed or cells[:1]),
        "drop_direct": _direct(confirmed, replayed or cells),
        "table": grid_rows(standing) if config.search.sampler == "grid" else None,
        "errors": [{"trial": r.job.trial, "error": r.error} for r in standing.trials if r.error],
    }
    summary["warnings"] = validity_warnings(summary, standing)
    summary["verdict"] = verdict(summary)
    return summary


def _best(standing: Standing) -> Summary | None:
    if not (best := standing.best):
        return None
    figures = best.outcome.figures(best.point)
    for replay in standing.outcomes(standing.winner):
        figures = replay.figures(replay.last) | {k: v for k, v in figures.items() if v is not None}
    case = {"case": best.job.case} if best.job.case else {}
    return {"trial": best.job.trial, **case, "params": best.params, **figures}


def _confirmation(standing: Standing, outcomes: list[Outcome]) -> Summary:
    runs = [
        {
            "seed": job.seed,
            **outcome.figures(outcome.last),
            "accuracy_floor": outcome.accuracy_floor,
        }
        for job, outcome in zip(standing.confirmation, outcomes, strict=True)
    ]
    drops = [counted(outcome.last, "drop") for outcome in outcomes]
    means = {
        name: mean(
            run[name] if run["feasible"] or name not in ZERO_IF_CAUGHT else 0.0 for run in runs
        )
        for name in runs[0]
        if name not in ("seed", "feasible")
    }
    if all(run["drop_recalibrated"] is None for run in runs):
        means["drop_recalibrated"] = None
    return {
        "runs": runs,
        "feasible": sum(run["feasible"] for run in runs),
        "mean_drop": mean(drops),
        "ci95": interval(drops),
        "mean_net_drop": means["net_drop"],
        "means": means,
    }


def _direct(confirmed: list[Outcome], searched: list[Outcome]) -> float | None:
    """The mean on the fresh seeds, or else the most on the search's seed."""
    fresh, own = (
        [o.baselines.drop_direct for o in outcomes if o.baselines]
        for outcomes in (confirmed, searched)
    )
    return mean(fresh) if fresh else max((d for d in own if d is not None), default=None)


def _price(outcomes: list[Outcome]) -> Summary | None:
    prices = [o.baselines.price for o in outcomes if o.baselines and o.baselines.price]
    means = {name: mean(getattr(price, name) for price in prices) for name in Price.model_fields}
    return means | {"seeds": len(prices)} if prices else None
