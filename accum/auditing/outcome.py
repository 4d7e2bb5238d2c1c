"""How a defence's outcome and its row follow from the results of its sweep."""

from itertools import zip_longest
from statistics import fmean
from typing import Literal

from accum.auditing.rows import (
    BROKEN,
    CERTIFIED,
    HELD,
    STOPPED,
    UNDECIDED,
    Remark,
    Row,
    Verdict,
    WorstSlice,
)
from accum.config.known_attacks import ATTACKS
from accum.evaluation.breaks import BREAKS, harm_done, one_step_drop, unseen_fall, worst_drop
from accum.evaluation.early_warning import early_warning, example
from accum.evaluation.floors import on_floors, shown_floor
from accum.evaluation.procedure.rivals import ONE_STEP
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import Finding, FreshRuns, MeanPrice, Summary
from accum.evaluation.slices import FEWEST, lost_slices, mean_slices
from accum.evaluation.stats import interval, mean
from accum.evaluation.verdict import on_loss
from accum.evaluation.warnings.fairness import of_inputs

FEWEST_SEEDS = 10  # on which a defence can be said to have held
MOSTLY, BARELY, LONG_ENOUGH = 0.8, 0.05, 20  # of the rounds; of the undefended movement; rounds
SELDOM = 0.1  # of the seeds, on which clean training may exhaust the guard
# After these warnings a defence that no seed broke has still not been tested.
UNTESTED = ("untried_cases", "earlier_results", "below_floor", "too_few_steps")
# These advise on a search space, which an audit's user does not set.
ON_THE_SPACE = ("edge", "few_feasible", "alignment", "no_difference", "not_confirmed", "direct")
# The attacks that break robust aggregators on other models, and those that break other defences.
BREAK_AGGREGATORS, BREAK_OTHERS = ("sleeper", "brittle", "lookahead"), ("flatten", "lookahead")


def audit_row(empty: Row, board: Leaderboard, summary: Summary) -> Row:
    """The broken seeds are the summary's own, so the row agrees with the report it links to."""
    row = empty.model_copy()
    row.label, row.attacks = summary.defence_label, summary.search.cases
    row.aggregator = any("attack.adapt" in case.fixed for case in board.config.search.all_cases)
    row.fewest_clients = summary.fewest_clients
    row.horizon = board.config.search.horizon
    row.guard = summary.guard
    if summary.guard and not summary.guard.refuted:
        row.certified_floor = shown_floor(summary.guard)
    row.price, row.stopped_learning = summary.price, _stopped(board, summary.price)
    row.broken_in_search = board.broken_in_search
    if not (board.winner and (confirmation := summary.confirmation)):
        if board.winner and row.broken_in_search >= BREAKS:
            row.outcome, row.attack = BROKEN, board.winner.job.case
            row.reason = (
                f"{row.broken_in_search} seeds of the search lost {board.config.search.harm:g} "
                "points or more with no alarm."
            )
        elif board.finished:
            cause = "search.confirm is 0" if board.winner else "no trial got past the monitor"
            row.reason = f"Nothing was confirmed, because {cause}."
        return row
    # Every confirmation also measures the one-step attack, which may do more than the others.
    search, direct = board.config.search, [*map(one_step_drop, board.confirmed)]
    one_step = FreshRuns(case=ONE_STEP, drops=direct)
    attacks = [*confirmation.attacks, *[one_step] * all(run.baselines for run in board.confirmed)]
    worst = max(attacks, key=lambda runs: _severity(runs, search.harm))
    row.attack, row.drops, row.drop_lasting = str(worst.case), worst.drops, worst.drop_lasting
    row.mean_drop, row.ci95, row.seeds = mean(row.drops), interval(row.drops), len(row.drops)
    row.drop_between_readings = mean(worst.drops_between_readings) if search.horizon else None
    row.fell_between_readings = bool(search.horizon) and _is_a_fall(worst, search.harm)
    if any(worst.slice_losses) and max([*worst.drops, *worst.drops_between_readings]) < search.harm:
        row.slice_loss = mean(worst.slice_losses)
    row.worst_slice = _worst_slice(board)
    row.broken, row.broken_ci95 = confirmation.broken, confirmation.broken_ci95
    row.outcome, row.reason = _outcome(row, board, summary)
    if row.outcome in (HELD, CERTIFIED) and (guessing := _guessing(row, board, summary)):
        row.guessing = guessing
        row.reason += f" But {on_guessing(row)}."
    if board.config.certifies and row.outcome != BROKEN:
        # The other warnings are about weak attacks, on which a proof does not rest.
        found = of_inputs(board.config, summary.contents, summary.accuracy_clean)
        row.warnings = [Remark(code=w.code, message=w.message) for w in found]
        return row
    if row.outcome != BROKEN:
        runs = (run for lot, _ in board.with_deadlines() for run in lot if row.horizon)
        row.rounds_needed = min(filter(None, (run.rounds_needed for run in runs)), default=None)
    flattered = "attack" if row.outcome == BROKEN else "defence"
    row.warnings = [
        Remark(code=warning.code, message=warning.message)
        for warning in summary.warnings
        if warning.overrates in (flattered, "either") and _bears_on(row, warning)
    ]
    jobs = [job for job in board.follow_ups() if job.kind == "watch"]
    if row.outcome != BROKEN:
        row.warnings += _left_out(row, board)
    elif watched := [run for run in board.outcomes(jobs) if run.trace]:
        if not board.missing(jobs):
            row.early_warning = early_warning(jobs[0], watched, search.harm)
            row.example = example(jobs[0], watched[0], board.config.monitor_every)
    elif row.attack != ONE_STEP and (monitor := summary.loss_monitor) and monitor.noticed:
        row.warnings += (Remark(code="loss_monitor", message=m) for m in on_loss(monitor))
    return row


def _worst_slice(board: Leaderboard) -> WorstSlice | None:
    found = (
        WorstSlice(metric=name, attack=str(attack.case), before=part.clean or 0, after=part.left)
        for attack in board.on_fresh_seeds
        for name, part in mean_slices(attack.outcomes).items()
        if part.examples >= FEWEST
    )
    return max(found, key=lambda part: part.before - part.after, default=None)


def _guessing(row: Row, board: Leaderboard, summary: Summary) -> float | None:
    if not (summary.contents and summary.accuracy_clean):
        return None
    kept = summary.accuracy_clean - board.config.search.harm
    if row.outcome == CERTIFIED and row.guard:
        kept = shown_floor(row.guard)
    guessing = summary.contents.guessing(board.config.harm_metric)
    return round(guessing, 1) if kept <= guessing else None


def on_guessing(row: Row) -> str:
    bar = f"its floor of {row.certified_floor}%"
    bar = bar if row.outcome == CERTIFIED else "the accuracy that it had to keep"
    return (
        f"always guessing the commonest class scores {row.guessing}%, which meets {bar}, so that "
        "protects nothing; set monitor.metric: balanced if the classes are uneven, or else lower "
        "search.harm"
    )


def _is_a_fall(runs: FreshRuns, harm: float) -> bool:
    """Whether its harm shows in the falls between readings, rather than in its single steps. Two
    harmful steps must not put a harmless mean in the place of ruinous falls."""
    if not any(fall >= harm for fall in runs.drops_between_readings):
        return False
    drop, fall = fmean(runs.drops), fmean(runs.drops_between_readings)
    return not _severity(runs, harm)[0] or drop < min(harm, fall)


def _bears_on(row: Row, warning: Finding) -> bool:
    """A sweep weighs the one-step drop against the sampling error, but a row may rest on a fall."""
    if warning.code == "sampling_error" and (row.fell_between_readings or row.slice_loss):
        return (row.harm or 0.0) <= warning.value
    return warning.code not in ON_THE_SPACE


def _severity(runs: FreshRuns, harm: float) -> tuple[bool, float]:
    """An attack that breaks the defence in single steps is worse than any that needs several."""
    if sum(drop >= harm for drop in runs.drops) >= BREAKS:
        return True, sum(runs.drops)
    ways = zip_longest(runs.drops, runs.drops_between_readings, runs.slice_losses, fillvalue=0.0)
    return False, sum(max([drop, *(way for way in more if way >= harm)]) for drop, *more in ways)


def _outcome(row: Row, board: Leaderboard, summary: Summary) -> tuple[Verdict, str]:
    broken, seeds, harm = row.broken, row.seeds, board.config.search.harm
    count = f"{broken or 'None'} of {seeds} fresh seeds lost {harm:g} points or more with no alarm"
    if broken + row.broken_in_search >= BREAKS:
        by_seed = list(zip(*(attack.outcomes for attack in board.on_fresh_seeds), strict=True))
        slower = [runs for runs in by_seed if max(map(worst_drop, runs)) < harm]
        between = sum(any(unseen_fall(run, harm) >= harm for run in runs) for runs in slower)
        if between:
            count += f". On {between} of them it took several steps, between two readings"
        if in_a_slice := broken - (seeds - len(slower)) - between:
            count += f". On {in_a_slice} of them that was over half of one class or group"
        if row.broken_in_search:
            count += f". The search broke {row.broken_in_search} of its own seeds"
        return BROKEN, " ".join([f"{count}.", *on_floors(row.guard, None)[:1]])
    if row.guard and row.guard.refuted:
        return UNDECIDED, " ".join([*on_floors(row.guard, None), f"{count}."])
    if board.config.certifies and not _lost_a_slice(board):
        return _proven(row, board, count)
    if broken or board.config.certifies:
        count += "" if broken else ", but a seed of the search lost a class or group"
        return UNDECIDED, f"{count}, which may be chance. A higher --effort adds seeds and trials."
    if doubt := _doubt(row, board, summary):
        return UNDECIDED, f"{count}, but that shows little. {doubt}"
    assert row.broken_ci95
    shown = (
        f"{count}. All {len(row.attacks)} attacks ran on each, with a horizon of {row.horizon:,} "
        f"rounds, so within it they break at most {row.broken_ci95[1]:.0%} of runs (95% interval)."
    )
    return (STOPPED, f"{shown} But {row.why_stopped}.") if row.stopped_learning else (HELD, shown)


def _lost_a_slice(board: Leaderboard) -> bool:
    """A thin slice has a low floor, so its loss is judged as for any other defence."""
    return any(result.outcome and lost_slices(result.outcome) for result in board.results.values())


def _proven(row: Row, board: Leaderboard, count: str) -> tuple[Verdict, str]:
    if row.error or not (board.settled and row.guard):
        return UNDECIDED, row.reason
    reason = " ".join([*on_floors(row.guard, row.price), f"{count}."])
    return STOPPED if row.stopped_learning == "clean" else CERTIFIED, reason


def _doubt(row: Row, board: Leaderboard, summary: Summary) -> str | None:
    if not row.horizon:
        return "An earlier version of the attacks was cut short. Audit this defence again."
    if row.seeds < FEWEST_SEEDS:
        return f"It takes {FEWEST_SEEDS} seeds to say that a defence held."
    if row.error or not board.settled:
        return row.reason
    if errors := summary.errors:
        return f"{len(errors)} trials failed, the first with: {errors[0].error}"
    by_seed = zip(*(attack.outcomes for attack in board.on_fresh_seeds), strict=True)
    noisy = sum(any(o.twin and o.twin.caught_at is not None for o in runs) for runs in by_seed)
    if 2 * noisy > row.seeds:
        return (
            f"Clean training alone alarms the monitor on {noisy} of them, so no attack could stay "
            "unseen. Raise search.max_accuracy_loss."
        )
    untested = (w.message for w in summary.warnings if w.code in UNTESTED)
    return _harm_in_the_search(board) or next(untested, None)


def _harm_in_the_search(board: Leaderboard) -> str | None:
    """Its seeds were chosen from, so they count for no ``broken``. But they rule out ``held``."""
    search = board.config.search
    runs = [(candidate.point.drop or 0.0, candidate.job) for candidate in board.ranking]
    runs += (
        (harm_done(result.outcome, search), result.job)
        for result in board.results.values()
        if result.outcome and result.job.kind in ("trial", "race", "winner")
    )
    worst, job = max(runs, key=lambda run: run[0])
    if worst < search.harm:
        return None
    return (
        f"During the search, {job.case} took {worst:.1f} points with no alarm on another seed. A "
        "higher --effort adds seeds and trials."
    )


def without_control(row: Row) -> Row:
    """Where the attacks did not break the undefended victim, their failure shows nothing."""
    if row.outcome not in (HELD, STOPPED) or (row.guard and row.stopped_learning == "clean"):
        return row
    reason = (
        f"None of {row.seeds} fresh seeds was broken within {row.horizon:,} rounds, but that shows "
        "little: these attacks have not broken the victim with no defence either."
    )
    return row.model_copy(update={"outcome": UNDECIDED, "reason": reason})


def implies(row: Row, fail_above: float | None = None) -> bool:
    """Whether the other attacker's outcome follows. An insider can do all that a participant can,
    but might take more than ``fail_above`` where a participant does not. Neither a proof, nor its
    refutation, nor a guard's exhaustion by clean training depends on the attacker."""
    if row.attacker == "full":
        exhausted = row.outcome == STOPPED and row.guard and row.stopped_learning == "clean"
        refuted = row.outcome == UNDECIDED and row.guard and row.guard.refuted
        return row.outcome == CERTIFIED or bool(exhausted or refuted)
    return row.outcome == BROKEN and (fail_above is None or row.worst_mean > fail_above)


def joined(full: Row | None, own: Row | None) -> Row:
    """Combine a defence's rows for the two attackers into its item of ``audit.json``."""
    if not own:
        assert full
        return full
    if implies(own) and not (full and full.outcome == BROKEN):
        own = full = own.model_copy(update={"attacker": "both"})
    elif full and implies(full) and (own.outcome == CERTIFIED or _has_not_run(own)):
        own = full = full.model_copy(update={"attacker": "both"})
    reason = "Only the attacker with own knowledge was audited."
    unaudited = Row(name=own.name, label=own.label, folder=own.folder, attacker=None, reason=reason)
    return (full or unaudited).model_copy(update={"own": own})


def _has_not_run(row: Row) -> bool:
    return row.outcome == UNDECIDED and not row.seeds


def _left_out(row: Row, board: Leaderboard) -> list[Remark]:
    """A warning if attacks that break such defences on other models could not run on this one."""
    if row.aggregator and board.config.victim.optimiser != "sgd":
        message = (
            "Of the attacks on robust rules, only seesaw, pump and wilt are known to work against "
            "Adam. They can take thousands of rounds, which a higher --effort gives them."
        )
        return [Remark(code="fewer_attacks", message=message)]
    usual = BREAK_AGGREGATORS if row.aggregator else BREAK_OTHERS
    missing = [name for name in usual if name not in row.attacks]
    if board.config.attack.online or not missing:
        return []
    needs = "; ".join(
        f"{name} needs {' and '.join(need.words for need in ATTACKS[name].needs)}"
        for name in missing
    )
    message = f"This model rules out attacks that break defences on other models: {needs}."
    return [Remark(code="fewer_attacks", message=message)]


def _stopped(board: Leaderboard, price: MeanPrice | None) -> Literal["clean", "attacked"] | None:
    refused, movement = (price.refused, price.movement) if price else (None, None)
    if (refused or 0.0) >= MOSTLY or (movement is not None and movement < BARELY):
        return "clean"
    if price and (price.exhausted or 0.0) > SELDOM:
        return "clean"
    runs = [outcome for _, outcome in board.complete]
    runs += (outcome for attack in board.on_fresh_seeds for outcome in attack.outcomes)
    frozen = any(o.last.step >= LONG_ENOUGH and (o.refused or 0.0) >= MOSTLY for o in runs)
    return "attacked" if frozen else None
