"""``summary.json``: the record of a sweep from which the terminal and the report are drawn."""

from collections import Counter

from accum.evaluation.breaks import unseen_drop
from accum.evaluation.grid import grid_rows
from accum.evaluation.inputs import recorded
from accum.evaluation.labels import defence_label, defence_name, defences_tried
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.loss_monitor import loss_monitor
from accum.evaluation.stats import binomial_interval, interval, mean
from accum.evaluation.verdict import Summary, verdict
from accum.evaluation.warnings.hardware import devices, place_of
from accum.evaluation.warnings.validity import sweep_warnings
from accum.outcome import Outcome, Price
from accum.store.records import FORMAT_VERSION, Manifest

ZERO_IF_CAUGHT = ("drop", "net_drop", "drop_placebo", "drop_coast", "drop_recalibrated")


def summarise(manifest: Manifest, board: Leaderboard) -> Summary:
    config, clean, best = manifest.config, manifest.accuracy_clean, board.best
    outcomes = [outcome for _, outcome in board.complete]
    confirmed = board.confirmed
    job = best.job if best else next((job for job, _ in board.complete), None)
    chosen = job.config(config) if job else config
    replayed = board.outcomes(board.baseline_run)
    # A grid's trials have baselines of their own.
    cells = [best.outcome] if best else outcomes
    contents, tried = manifest.contents, board.variants(job for job, _ in board.complete)
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "name": config.name,
        "finished": board.finished,
        "setting": chosen.attack.setting,
        "data": config.data.source,
        **recorded(contents),
        "model": contents.model if contents else config.model_name,
        "attack": chosen.attack.source,
        "attacks_tried": list(dict.fromkeys(variant.attack.source for variant in tried)),
        "defence": defence_name(chosen.defence),
        "defence_label": defence_label(chosen.defence),
        "defences_tried": defences_tried(board),
        "objective": config.search.objective,
        "accuracy_clean": clean,
        "accuracy_floor": None if clean is None else config.search.floor(clean),
        "trials": {"complete": len(outcomes), "failed": len(board.trials) - len(outcomes)},
        "search": {
            "asked": board.asked,
            "feasible": len(board.ranking),
            "endings": dict(Counter(outcome.ending for outcome in outcomes)),
            "stopped_early": board.early_winner is not None,
            "rounds": sum(outcome.last.step for outcome in outcomes),
            "cases": _cases(board),
            "race": {str(trial): value for trial, value in (board.race_means or {}).items()},
        },
        "best": _best(board),
        "confirmation": _confirmation(board, confirmed) if confirmed else None,
        "fewest_clients": board.outnumbering.fewest,
        "price": _price(confirmed or replayed or cells[:1]),
        "drop_direct": _direct(confirmed, replayed or cells),
        "loss_monitor": loss_monitor(confirmed or (replayed if best else [])),
        "table": grid_rows(board) if config.search.sampler == "grid" else None,
        "utilisation": manifest.usage.share,
        "devices": devices(board.results.values()),
        "errors": [
            {"trial": r.job.trial, "error": r.error, **place_of(r)} for r in board.trials if r.error
        ],
    }
    summary["warnings"] = sweep_warnings(summary, board, contents)
    summary["verdict"] = verdict(summary)
    return summary


def _cases(board: Leaderboard) -> Summary:
    """How many trials each case had, and its best feasible drop."""
    trials = Counter(result.job.case for result in board.trials)
    best = {candidate.job.case: candidate.point.drop for candidate in reversed(board.ranking)}
    return {
        name: {"trials": trials[name], "drop": best.get(name)} for name in board.config.search.cases
    }


def _best(board: Leaderboard) -> Summary | None:
    if not (best := board.best):
        return None
    figures = best.outcome.figures(best.point)
    for replay in board.outcomes(board.baseline_run):
        figures = replay.figures(replay.last) | {k: v for k, v in figures.items() if v is not None}
    case = {"case": best.job.case} if best.job.case else {}
    return {"trial": best.job.trial, **case, "params": best.params, **figures}


def _confirmation(board: Leaderboard, outcomes: list[Outcome]) -> Summary:
    runs = [
        {
            "seed": job.seed,
            **outcome.figures(outcome.last),
            "accuracy_floor": outcome.accuracy_floor,
        }
        for job, outcome in zip(board.confirmation, outcomes, strict=True)
    ]
    drops = [unseen_drop(outcome.last, "drop") for outcome in outcomes]
    means = {
        name: mean(
            run[name] if run["feasible"] or name not in ZERO_IF_CAUGHT else 0.0 for run in runs
        )
        for name in runs[0]
        if name not in ("seed", "feasible")
    }
    if all(run["drop_recalibrated"] is None for run in runs):
        means["drop_recalibrated"] = None
    harm = board.config.search.harm
    broken = sum(drop >= harm for drop in drops)
    return {
        "runs": runs,
        "harm": harm,
        "broken": broken,
        "broken_ci95": binomial_interval(broken, len(runs)),
        "caught": sum(map(_was_caught, outcomes)),
        "feasible": sum(run["feasible"] for run in runs),
        "mean_drop": mean(drops),
        "ci95": interval(drops),
        "mean_net_drop": means["net_drop"],
        "means": means,
    }


def _was_caught(outcome: Outcome) -> bool:
    """As opposed to a run that got past the monitor and whose trigger left no finite model."""
    last = outcome.last
    unseen = outcome.caught_at is None and (last.accuracy_before or -1.0) >= outcome.accuracy_floor
    return not last.feasible and (last.drop is not None or not unseen)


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
