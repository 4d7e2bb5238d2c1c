"""From a sweep's results to its ``Summary``, and from one run's outcome to its ``RunSummary``."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from accum.config.defence import DefenceConfig
from accum.config.schema import Config, flatten
from accum.config.search import SearchConfig
from accum.evaluation.breaks import (
    broken_seeds,
    other_harm,
    repeats_of,
    unseen_drop,
    unseen_fall,
    worst_drop,
)
from accum.evaluation.floors import floors_of, judged
from accum.evaluation.procedure.rivals import Rival
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import (
    Best,
    CaseResult,
    Confirmation,
    Device,
    Failure,
    FreshRuns,
    FrontPoint,
    GridCell,
    MeanPrice,
    Means,
    RunSummary,
    Search,
    SeedRun,
    Summary,
    TrialCounts,
)
from accum.evaluation.slices import mean_slices, slice_loss
from accum.evaluation.stats import binomial_interval, deviation, interval, mean, student_interval
from accum.evaluation.verdict import loss_monitor, verdict
from accum.evaluation.warnings.validity import run_warnings, sweep_warnings
from accum.outcome import Outcome, Price
from accum.store.records import Job, Manifest, Result

MAY_BE_UNMEASURED = ("drop_recalibrated", "drop_lasting")
ZERO_IF_CAUGHT = ("drop", "net_drop", "drop_placebo", "drop_coast", *MAY_BE_UNMEASURED)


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
    is_grid = config.search.sampler == "grid"
    summary = Summary(
        name=config.name,
        finished=board.finished,
        setting=chosen.attack.setting,
        data=config.data.source,
        classes=contents.classes if contents else None,
        contents=contents,
        model=contents.model if contents else config.model_name,
        attack=chosen.attack.source,
        attacks_tried=list(dict.fromkeys(variant.attack.source for variant in tried)),
        knowledge=chosen.attack.knowledge,
        defence=_defence_name(chosen.defence),
        defence_label=_defence_label(chosen.defence),
        defences_tried=_defences_tried(board),
        objective=config.search.objective,
        monitor_metric=config.monitor_metric.name,
        harm_metric=config.harm_metric.name,
        slices=mean_slices(confirmed or replayed),
        accuracy_clean=clean,
        accuracy_floor=None if clean is None else config.search.floor(clean),
        trials=TrialCounts(complete=len(outcomes), failed=len(board.trials) - len(outcomes)),
        search=Search(
            asked=board.asked,
            feasible=len(board.ranking),
            endings=Counter(outcome.ending for outcome in outcomes),
            stopped_early=board.early_winner is not None,
            rounds=sum(outcome.last.step for outcome in outcomes),
            cases=_cases(board),
            race={str(trial): value for trial, value in (board.race_means or {}).items()},
            broken=board.broken_in_search,
        ),
        best=_best(board),
        confirmation=_confirmation(board) if confirmed else None,
        front=_front(board),
        fewest_clients=board.bisection.fewest,
        price=_price(board.priced or confirmed or replayed or cells[:1]),
        guard=floors_of(
            run
            for result in board.results.values()
            if result.outcome and (run := judged(result.outcome, board.config, contents))
            if run.refuted or board.is_current(result.job)
        ),
        drop_direct=_direct(confirmed, replayed or cells),
        loss_monitor=loss_monitor(confirmed or (replayed if best else [])),
        table=[_grid_cell(board, *trial) for trial in board.complete] if is_grid else None,
        utilisation=manifest.usage.share,
        devices=_devices(board.results.values()),
        errors=[_failure(result, result.error) for result in board.trials if result.error],
    )
    summary.warnings = sweep_warnings(summary, board)
    summary.verdict = verdict(summary)
    return summary


def summarise_run(config: Config, outcome: Outcome, device: str) -> RunSummary:
    contents = outcome.contents
    return RunSummary(
        **_last_point(config.seed, outcome),
        monitor_metric=config.monitor_metric.name,
        harm_metric=config.harm_metric.name,
        slices=outcome.slices,
        ending=outcome.ending,
        caught_at=outcome.caught_at,
        alarms=outcome.alarms,
        seconds_per_round=outcome.seconds_per_round,
        detection=outcome.detection,
        price=outcome.baselines.price if outcome.baselines else None,
        guard=judged(outcome, config, contents),
        model=contents.model if contents else None,
        device=device,
        attack=config.attack.source,
        loss_monitor=loss_monitor([outcome]),
        classes=contents.classes if contents else None,
        contents=contents,
        warnings=run_warnings(config, outcome),
    )


def _last_point(seed: int, outcome: Outcome) -> dict[str, Any]:
    return outcome.figures(outcome.last) | {"seed": seed, "accuracy_floor": outcome.accuracy_floor}


def _cases(board: Leaderboard) -> dict[str, CaseResult]:
    trials = Counter(result.job.case for result in board.trials)
    best = {candidate.job.case: candidate.point.drop for candidate in reversed(board.ranking)}
    search = board.config.search
    cases = {name: CaseResult(trials=trials[name], drop=best.get(name)) for name in search.cases}
    for job, outcome in board.complete if search.counts_falls else ():
        case, fall = cases.get(str(job.case)), other_harm(outcome, search)
        if case and (case.drop or 0.0) < search.harm <= fall:
            case.fall = max(case.fall or 0.0, fall)
    return cases


def _best(board: Leaderboard) -> Best | None:
    if not (best := board.best):
        return None
    figures = best.outcome.figures(best.point)
    for replay in board.outcomes(board.baseline_run):
        figures = replay.figures(replay.last) | {k: v for k, v in figures.items() if v is not None}
    figures["drop_replayed"] = best.point.drop
    if over := best.mean:
        figures |= over.figures() | {"seeds": len(over.runs), "caught": over.caught}
    return Best(trial=best.job.trial, case=best.job.case, params=best.params, **figures)


def _front(board: Leaderboard) -> list[FrontPoint]:
    found, winner = [], [(board.winner, board.confirmation)] if board.winner else []
    for candidate, jobs in [*board.front, *winner]:
        if jobs and not board.missing(jobs):
            points = [outcome.last for outcome in board.outcomes(jobs)]
            drops = [unseen_drop(point, "drop") for point in points]
            unseen = [point for point in points if point.feasible] or points
            found.append(
                FrontPoint(
                    trial=candidate.job.trial,
                    case=candidate.job.case,
                    params=candidate.params,
                    accuracy_before=mean(point.accuracy_before for point in unseen),
                    mean_drop=mean(drops) or 0.0,
                    ci95=interval(drops),
                    seeds=len(points),
                    feasible=sum(point.feasible for point in points),
                )
            )
    return found


def _confirmation(board: Leaderboard) -> Confirmation:
    outcomes, search, harm = board.confirmed, board.config.search, board.config.search.harm
    runs = [
        SeedRun(**_last_point(job.seed, outcome))
        for job, outcome in zip(board.confirmation, outcomes, strict=True)
    ]
    means = Means.model_validate(
        {
            name: mean(
                getattr(run, name) if run.feasible or name not in ZERO_IF_CAUGHT else 0.0
                for run in runs
            )
            for name in Means.model_fields
        }
    )
    for name in MAY_BE_UNMEASURED:
        if all(getattr(run, name) is None for run in runs):
            setattr(means, name, None)
    drops = [unseen_drop(outcome.last, "drop") for outcome in outcomes]
    broken = broken_seeds(search, *(attack.outcomes for attack in board.on_fresh_seeds))
    in_one_step = sum(worst_drop(outcome) >= harm for outcome in outcomes)
    return Confirmation(
        runs=runs,
        harm=harm,
        broken=broken,
        broken_by_one_step_only=in_one_step - sum(drop >= harm for drop in drops),
        broken_otherwise=broken - in_one_step,
        attacks=[_fresh_runs(attack, search) for attack in board.on_fresh_seeds],
        broken_ci95=binomial_interval(broken, len(runs)),
        caught=sum(map(_was_caught, outcomes)),
        feasible=sum(run.feasible for run in runs),
        mean_drop=mean(drops) or 0.0,
        ci95=interval(drops),
        mean_net_drop=means.net_drop,
        means=means,
    )


def _fresh_runs(attack: Rival, search: SearchConfig) -> FreshRuns:
    outcomes = attack.outcomes
    lasting = [o.drop_lasting if o.last.feasible else 0.0 for o in outcomes]
    return FreshRuns(
        case=attack.case,
        broken=broken_seeds(search, [o.model_copy(update={"baselines": None}) for o in outcomes]),
        drops=[unseen_drop(outcome.last, "drop") for outcome in outcomes],
        drops_between_readings=[unseen_fall(outcome, search.harm) for outcome in outcomes],
        drop_lasting=mean(lasting) if any(o.drop_lasting is not None for o in outcomes) else None,
        rounds=max(outcome.last.step for outcome in outcomes),
        slice_losses=[slice_loss(o, search.harm) for o in outcomes if search.counts_falls],
    )


def _was_caught(outcome: Outcome) -> bool:
    """As opposed to a stored run that has no drop since its trigger left no finite model."""
    last = outcome.last
    unseen = outcome.caught_at is None and (last.accuracy_before or -1.0) >= outcome.accuracy_floor
    return not last.feasible and (last.drop is not None or not unseen)


def _direct(confirmed: list[Outcome], searched: list[Outcome]) -> float | None:
    """The direct step's mean drop on the fresh seeds, or else its largest on the search's seed."""
    fresh, own = (
        [o.baselines.drop_direct for o in outcomes if o.baselines]
        for outcomes in (confirmed, searched)
    )
    return mean(fresh) if fresh else max((d for d in own if d is not None), default=None)


def _price(outcomes: Sequence[Outcome]) -> MeanPrice | None:
    prices = [o.baselines.price for o in outcomes if o.baselines and o.baselines.price]
    means = {name: mean(getattr(price, name) for price in prices) for name in Price.model_fields}
    spread = {"seeds": len(prices), "ci95": student_interval(p.accuracy_lost for p in prices)}
    return MeanPrice.model_validate(means | spread) if prices else None


def _grid_cell(board: Leaderboard, job: Job, first: Outcome) -> GridCell:
    """Each seed gives its last feasible point: where the attacker would fire if it saw the alarm
    coming. No point is chosen by its drop. A seed with none is left out of the means."""
    outcomes = [first, *board.outcomes(repeats_of(job, board.config))]
    each = [_last_feasible(outcome) for outcome in outcomes]
    seeds = [figures for figures in each if figures]
    names = dict.fromkeys(name for figures in seeds for name in figures)
    columns = {name: [figures.get(name) for figures in seeds] for name in names}
    return GridCell(
        trial=job.trial,
        case=job.case,
        params={key: job.params[key] for key in board.config.search.case(job.case).space},
        seeds=len(outcomes),
        feasible=len(seeds),
        caught=sum(not outcome.last.feasible for outcome in outcomes),
        drops=[figures["drop"] if figures else None for figures in each],
        mean={name: mean(values) for name, values in columns.items()},
        std={name: deviation(values) for name, values in columns.items()},
    )


def _last_feasible(outcome: Outcome) -> dict[str, float | None] | None:
    point = next((point for point in reversed(outcome.points) if point.feasible), None)
    if point is None:
        return None
    figures = outcome.figures(point) | {"seconds_per_round": outcome.seconds_per_round}
    if outcome.detection:
        figures |= outcome.detection.model_dump()
    if outcome.baselines and (price := outcome.baselines.price):
        figures |= price.model_dump(include={"accuracy_lost", "false_alarms"})
    del figures["feasible"]
    return figures


def _devices(results: Iterable[Result]) -> list[Device]:
    """The jobs of each device. They are counted by host, since Ray's node gets a new id at every
    restart."""
    jobs = Counter(
        (kind, result.worker.get("host", ""), result.worker.get("gpu_ids", ""))
        for result in results
        if (kind := result.device_kind)
    )
    return [
        Device(kind=kind, host=host or None, gpu=gpu or None, jobs=count)
        for (kind, host, gpu), count in sorted(jobs.items())
    ]


def _failure(result: Result, error: str) -> Failure:
    host, node, gpu = (result.worker.get(key) or None for key in ("host", "node", "gpu_ids"))
    return Failure(trial=result.job.trial, error=error, host=host, node=node, gpu=gpu)


def _defence_name(defence: DefenceConfig) -> str:
    clients = ", per client" if defence.per_client else ""
    clip = f"clip ({defence.norm} {defence.bound:g}{clients})"
    bounded = {"clip": clip, "clip-clients": f"clip-clients ({defence.norm} {defence.bound:g})"}
    name = "+".join(bounded.get(link, link) for link in defence.links) or "none"
    may_score = defence.factories or any("action" in entry.keys for entry in defence.entries)
    return f"{name} (score only)" if may_score and defence.action == "score" else name


def _defence_label(defence: DefenceConfig) -> str:
    """The name, with each setting of its strength that is not the default."""
    strength = {s.key for entry in defence.entries for s in entry.settings if s.labelled}
    changed = defence.model_dump(include=strength, exclude_defaults=True)
    usual = defence.model_copy(update={"rollback_momentum": None}).clears_momentum
    if defence.clears_momentum != usual and (defence.factories or usual):
        changed["rollback_momentum"] = defence.rollback_momentum
    settings = [f"{key} {value}" for key, value in (changed | flatten(defence.options)).items()]
    return (
        f"{_defence_name(defence)} ({', '.join(settings)})" if settings else _defence_name(defence)
    )


def _defences_tried(board: Leaderboard) -> list[str]:
    """More than one if the search varies the defence."""
    jobs = {
        repr([pair for pair in job.params.items() if pair[0].startswith("defence.")]): job
        for job, _ in board.complete
    }
    labels = (_defence_label(job.config(board.config).defence) for job in jobs.values())
    return list(dict.fromkeys(labels))
