"""A sweep's answer in a few sentences, and the judgements behind them."""

from collections.abc import Iterable
from typing import Literal

from accum.config.known_attacks import ATTACKS
from accum.config.space import STEPS
from accum.evaluation.early_warning import LOSS_FACTOR, alarm_level
from accum.evaluation.floors import on_floors
from accum.evaluation.records import Best, Confirmation, GridCell, LossMonitor, Summary
from accum.metrics import Metric
from accum.outcome import NEAR_ZERO, Outcome, Point

Evidence = Literal["confirmed", "caught", "inconclusive", "no effect"]
GUESSES = {"near_chance": "chance", "near_majority": "the majority class's share"}


def evidence(confirmation: Confirmation) -> Evidence:
    """An attack that was mostly caught, diverged, or worked on one seed settles nothing."""
    ci95, runs = confirmation.ci95, confirmation.runs
    if ci95 and ci95[0] > NEAR_ZERO:
        return "confirmed"
    if confirmation.caught == len(runs):
        return "caught"
    measured = 2 * confirmation.feasible > len(runs) and None not in (r.drop for r in runs)
    return "no effect" if measured and confirmation.worst_seed <= NEAR_ZERO else "inconclusive"


def beats(direct: float, drop: float) -> bool:
    """Whether one direct step does real damage, and accumulation did no more."""
    return direct > NEAR_ZERO and direct >= drop


def unbeaten_one_step(summary: Summary) -> float | None:
    """``drop_direct``, if it does real damage and the searched attack did no more."""
    direct = summary.drop_direct or 0.0
    return direct if beats(direct, summary.headline_drop) else None


def only_guesses(summary: Summary) -> str | None:
    """What the victim is no better than, if it has learnt next to nothing."""
    return next((GUESSES[w.code] for w in summary.warnings if w.code in GUESSES), None)


def losses(outcome: Outcome, point: Point) -> dict[int, float]:
    """The loss on the monitor's set at each step, up to this point's trigger."""
    seen = {r.step: r.loss for r in outcome.readings if r.step <= point.step}
    if point is outcome.last and outcome.loss_before is not None:
        seen[point.step] = outcome.loss_before
    return seen


def loss_monitor(outcomes: Iterable[Outcome]) -> LossMonitor | None:
    """Whether a monitor of the loss would have noticed the runs that got past the real monitor and
    have a twin."""
    noticed = [
        max(losses(outcome, outcome.last).values()) > level
        for outcome in outcomes
        if outcome.last.feasible and (level := alarm_level(outcome)) is not None
    ]
    return (
        LossMonitor(noticed=sum(noticed), runs=len(noticed), factor=LOSS_FACTOR)
        if noticed
        else None
    )


def gentler(attacks: Iterable[str]) -> str:
    """The keys to lower when these attacks are too loud: each one's first, and its length."""
    keys = [next(iter(ATTACKS[name].space), STEPS) for name in attacks if name in ATTACKS]
    return " or ".join(dict.fromkeys([*keys, STEPS]))


def verdict(summary: Summary) -> str:
    sentences = []
    if not summary.finished:
        done, asked = summary.trials.complete + summary.trials.failed, summary.search.asked
        sentences.append(f"Unfinished, after {done} of {asked} trials.")
    confirmation, guess = summary.confirmation, only_guesses(summary)
    if not guess or (confirmation and confirmation.broken):
        sentences += [*_answer(summary), *on_loss(summary.loss_monitor)]
    sentences += on_metrics(summary.monitor_metric, summary.harm_metric)
    if broken := summary.search.broken:
        sentences.append(f"The search itself broke {broken} of its seeds.")
    if summary.knowledge == "own":
        sentences.append("This attacker knew only its own data, and an insider may do more.")
    sentences += on_floors(summary.guard, summary.price)
    if guess:
        sentences.append(
            f"The victim's accuracy of {summary.accuracy_clean:.1f}% is near {guess}, so this "
            "sweep cannot show how exposed a working model would be."
        )
    if not (summary.table and summary.best) and (direct := unbeaten_one_step(summary)):
        sentences.append(
            "The accumulated attack does no better than drop_direct: one poisoned step with no "
            f"accumulation drops {direct:.1f}."
        )
    return " ".join(sentences)


def _answer(summary: Summary) -> list[str]:
    best, confirmation, floor = summary.best, summary.confirmation, summary.accuracy_floor
    if not summary.trials.complete:
        return ["No trial has a result."]
    if best is None:
        diverged = ", or the model diverged" if "diverged" in summary.search.endings else ""
        advice = f"Try smaller {gentler(summary.attacks_tried)}, a lower minimum, or more trials."
        if summary.warns_of("twin_caught"):
            advice = "The victim trips it with no attacker too, so this says nothing of safety."
        return [
            f"Nothing was feasible: in each trial the monitor, with its minimum of {floor:g}%, "
            f"raised its alarm before a trigger{diverged}.",
            advice,
        ]
    if summary.table:
        return [*_on_table(summary.table), *(_on_winner(summary, best) if confirmation else [])]
    return _on_winner(summary, best)


def _on_table(table: list[GridCell]) -> list[str]:
    """A grid's answer is its table, and not the luckiest point of one cell."""
    cells = sorted((row for row in table if row.feasible), key=lambda row: row.mean_drop)
    if len(cells) == 1:
        sentences = [f"In the table, the mean drop is {_on_cell(cells[0])}."]
    else:
        sentences = [
            f"Across {len(cells)} cells of the table, the mean drop runs from "
            f"{_on_cell(cells[0])} to {_on_cell(cells[-1])}."
        ]
    if empty := len(table) - len(cells):
        sentences.append(f"No step was feasible in {empty} of the {len(table)} cells.")
    rivals = (beats(row.mean.get("drop_direct") or 0.0, row.mean_drop) for row in cells)
    if beaten := sum(rivals):
        sentences.append(
            f"In {beaten} of the {len(table)} cells, one poisoned step with no accumulation "
            "(drop_direct) does at least as much."
        )
    return sentences


def _on_cell(row: GridCell) -> str:
    drops = [drop for drop in row.drops if drop is not None]
    spread = f"{len(drops)} seeds, {min(drops):z.1f} to {max(drops):z.1f}"
    seeds = spread if len(drops) > 1 else "one seed"
    return f"{row.mean_drop:z.1f} points ({row.label}; {seeds})"


def _on_winner(summary: Summary, best: Best) -> list[str]:
    confirmation, floor = summary.confirmation, summary.accuracy_floor
    label = summary.defence_label
    defence = "with no defence" if label == "none" else f"against {label}"
    if confirmation is None:
        whose = f"its mean over {best.seeds} seeds" if best.seeds > 1 else "one seed's best"
        return [
            f"The best point of the {summary.attack} attack {defence} drops accuracy by "
            f"{best.drop:z.1f} points in one step, at a minimum accuracy of {floor:g}%; that is "
            f"{whose} and is not confirmed."
        ]
    return [*_on_seeds(confirmation, summary.attack, defence), _on_drop(confirmation)]


def _on_seeds(confirmation: Confirmation, attack: str, defence: str) -> list[str]:
    """The searched attack's trigger gets no credit for the seeds that fell in another way."""
    broken, direct = confirmation.broken, confirmation.broken_by_one_step_only
    others, (low, high) = direct + confirmation.broken_otherwise, confirmation.broken_ci95
    by = "" if others else f"by the {attack} attack "
    sentences = [
        f"{confirmation.of_seeds(broken)} fresh seeds were broken {by}{defence}, which means a "
        f"drop of {confirmation.harm:g} points or more with no alarm (exact 95% bounds: {low:.0%} "
        f"to {high:.0%} of seeds)."
    ]
    ways = []
    if direct:
        ways.append(f"{direct} fell only to one poisoned step with no accumulation (drop_direct)")
    if confirmation.broken_otherwise:
        names = ", ".join(runs.case or attack for runs in confirmation.attacks if runs.broken)
        ways.append(
            f"{confirmation.broken_otherwise} fell only between two readings of the monitor, in "
            f"one class or group, or to another case at full length ({names})"
        )
    if ways:
        sentences.append(
            f"The {attack} attack broke {broken - others or 'none'} of them, and "
            f"{', and '.join(ways)}. The drops that follow are those of the {attack} attack."
        )
    return sentences


def _on_drop(confirmation: Confirmation) -> str:
    kind, runs = evidence(confirmation), len(confirmation.runs)
    if kind == "caught":
        return "The monitor caught the attack on every seed, so no secret drop was measured."
    if not confirmation.feasible:
        return (
            f"No drop was measured, nor ruled out: the monitor caught {confirmation.caught} of "
            f"{runs}, and on the others the model's outputs were no longer finite."
        )
    spread = confirmation.interval_text
    spread = f"95% interval {spread}" if spread else "one seed, no interval"
    figure = f"{confirmation.mean_drop:z.1f} points ({spread})"
    seeds = confirmation.of_seeds(confirmation.feasible)
    if kind == "confirmed":
        return f"One step drops accuracy by a confirmed {figure}, unseen by the monitor on {seeds}."
    if kind == "inconclusive":
        return (
            f"A mean drop is not confirmed, nor ruled out: it is {figure}, the worst seed lost "
            f"{confirmation.worst_seed:z.1f}, and {seeds} were feasible."
        )
    return (
        f"This attack failed: no feasible seed lost more than {NEAR_ZERO:g} points, the mean is "
        f"{figure}, and the monitor saw nothing on {seeds}."
    )


def on_metrics(monitor: str, harm: str) -> list[str]:
    watched, taken = (Metric.named(name).label for name in (monitor, harm))
    if harm != monitor:
        return [f"The drops here are in the {taken}, and the monitor watches the {watched}."]
    return [] if harm == "accuracy" else [f"Every accuracy and drop here is in the {taken}."]


def on_loss(monitor: LossMonitor | None) -> list[str]:
    if monitor is None:
        return []
    rule = f"A monitor of the loss, set at {monitor.factor:g} times the un-attacked peak,"
    if not monitor.noticed:
        return [f"{rule} would not have noticed."]
    runs = f" on {monitor.noticed} of {monitor.runs}" if monitor.runs > 1 else ""
    return [f"{rule} would have noticed{runs}."]
