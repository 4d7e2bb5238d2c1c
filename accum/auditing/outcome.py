"""One defence's row of an audit: its outcome, from the results of its sweep."""

from typing import Any

from accum.auditing.planning import FEWEST_SEEDS
from accum.evaluation.breaks import BREAKS, one_step_drop, unseen_drop, worst_drop
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.stats import binomial_interval, interval, mean
from accum.evaluation.verdict import Summary, on_loss

Row = dict[str, Any]
BROKEN, HELD, UNDECIDED, STOPPED = "broken", "held", "undecided", "stopped learning"
ONE_STEP = "one-step"
MOSTLY, BARELY, LONG_ENOUGH = 0.8, 0.05, 20  # of the rounds; of the undefended movement; rounds
# After these warnings a defence that no seed broke has still not been tested.
UNTESTED = ("untried_cases", "trigger_diverged", "below_floor", "too_few_steps", "fired_early")
# These advise on a search space, which an audit's user does not set.
ON_THE_SPACE = ("edge", "few_feasible", "alignment", "no_difference", "not_confirmed", "direct")
NEEDS = {
    "flatten": "a trainable last layer",
    "sleeper": "a ReLU behind a layer with a bias",
    "brittle": "weights whose size a normalisation layer undoes",
    "lookahead": "a second derivative",
}
STOPS = {
    "clean": "the model all but stops learning under it, even on a clean stream",
    "attacked": "an attacker can make it refuse the steps, so that the model stops learning",
}


def empty_row(name: str, folder: str, error: str | None) -> Row:
    unknown = ("attack", "mean_drop", "ci95", "broken_ci95", "price", "stopped_learning")
    return {
        "name": name, "label": name, "folder": folder, "outcome": UNDECIDED,
        "reason": f"Its sweep failed: {error}" if error else "Its sweep has not finished.",
        **dict.fromkeys(unknown), "drops": [], "broken": 0, "seeds": 0, "aggregator": False,
        "fewest_clients": None, "attacks": {}, "warnings": [], "error": error,
    }  # fmt: skip


def audit_row(row: Row, board: Leaderboard, summary: Summary) -> Row:
    """``row`` is the defence's empty one."""
    row = row | {
        "label": summary["defence_label"],
        "price": summary["price"],
        "aggregator": board.config.search.fewest_clients,
        "fewest_clients": summary["fewest_clients"],
        "attacks": summary["search"]["cases"],
        "stopped_learning": _stopped(board, summary["price"]),
    }
    if not (board.winner and board.confirmed):
        if board.finished:
            cause = "search.confirm is 0" if board.winner else "no trial got past the monitor"
            row["reason"] = f"Nothing was confirmed, because {cause}."
        return row
    harm, outcomes = board.config.search.harm, board.confirmed
    # Every confirmation also measures the one-step attack, which may do more than the winner.
    attack, drops = max(
        (str(board.winner.job.case), [unseen_drop(outcome.last, "drop") for outcome in outcomes]),
        (ONE_STEP, [*map(one_step_drop, outcomes)]),
        key=lambda rival: sum(rival[1]),
    )
    broken = sum(worst_drop(outcome) >= harm for outcome in outcomes)
    row |= {
        "attack": attack,
        "mean_drop": mean(drops),
        "ci95": interval(drops),
        "drops": drops,
        "broken": broken,
        "seeds": len(outcomes),
        "broken_ci95": binomial_interval(broken, len(outcomes)),
    }
    row["outcome"], row["reason"] = _outcome(row, board, summary)
    flattered = "attack" if row["outcome"] == BROKEN else "defence"
    row["warnings"] = [
        {"code": warning["code"], "message": warning["message"]}
        for warning in summary["warnings"]
        if warning["overrates"] in (flattered, "either") and warning["code"] not in ON_THE_SPACE
    ]
    if row["outcome"] != BROKEN:
        row["warnings"] += [*_near_misses(board), *_left_out(row, board)]
    elif attack != ONE_STEP and (monitor := summary["loss_monitor"]) and monitor["noticed"]:
        row["warnings"] += ({"code": "loss_monitor", "message": m} for m in on_loss(monitor))
    return row


def _outcome(row: Row, board: Leaderboard, summary: Summary) -> tuple[str, str]:
    broken, seeds, harm = row["broken"], row["seeds"], board.config.search.harm
    count = f"{broken or 'None'} of {seeds} fresh seeds lost {harm:g} points or more with no alarm"
    if broken >= BREAKS:
        return BROKEN, f"{count}."
    if broken:
        return UNDECIDED, f"{count}, which may be chance. A higher --effort adds seeds and trials."
    if doubt := _doubt(row, board, summary):
        return UNDECIDED, f"{count}, but that shows little. {doubt}"
    most = row["broken_ci95"][1]
    bound = f"so the attack that was confirmed breaks at most {most:.0%} of runs (95% interval)"
    if row["stopped_learning"]:
        return STOPPED, f"{count}, {bound}. But {STOPS[row['stopped_learning']]}."
    return HELD, f"{count}, {bound}."


def _doubt(row: Row, board: Leaderboard, summary: Summary) -> str | None:
    if row["seeds"] < FEWEST_SEEDS:
        return f"It takes {FEWEST_SEEDS} seeds to say that a defence held."
    if row["error"] or not board.finished:
        return row["reason"]
    if errors := summary["errors"]:
        return f"{len(errors)} trials failed, the first with: {errors[0]['error']}"
    noisy = sum(bool(o.twin and o.twin.caught_at is not None) for o in board.confirmed)
    if 2 * noisy > row["seeds"]:
        return (
            f"Clean training alone alarms the monitor on {noisy} of them, so no attack could stay "
            "unseen. Raise search.max_accuracy_loss."
        )
    untested = (w["message"] for w in summary["warnings"] if w["code"] in UNTESTED)
    return next(untested, None) or _unconfirmed(board)


def _unconfirmed(board: Leaderboard) -> str | None:
    """The fresh seeds speak only of the winner, so every other attack must have failed often."""
    assert board.winner
    raced: dict[str, list[float]] = {}
    for result in board.results.values():
        if result.job.kind == "race" and result.outcome:
            raced.setdefault(str(result.job.case), []).append(worst_drop(result.outcome))
    search = board.config.search
    others = [name for name in search.cases if name not in (board.winner.job.case, ONE_STEP)]
    if harmful := [name for name in others if max(raced.get(name, [0.0])) >= search.harm]:
        return (
            f"Another attack broke a seed during the search: {', '.join(harmful)}. "
            "Audit again with another seed."
        )
    if search.leaders and (once := [name for name in others if name not in raced]):
        return f"These attacks ran on one seed only: {', '.join(once)}. Use a higher --effort."
    return None


def _near_misses(board: Leaderboard) -> list[Row]:
    """Seeds that took part in the search count for no outcome, but they are runs all the same."""
    raced = board.outcomes(job for _, jobs in board.race for job in jobs)
    drops = [
        *(c.point.drop or 0.0 for c in board.ranking),
        *(unseen_drop(o.last, "drop") for o in raced),
    ]
    if (worst := max(drops)) < board.config.search.harm:
        return []
    message = f"During the search, one run lost {worst:.1f} points with no alarm."
    return [{"code": "near_miss", "message": f"{message} Try a higher --effort."}]


def _left_out(row: Row, board: Leaderboard) -> list[Row]:
    """Of the attacks that break such defences on other models."""
    usual = ("sleeper", "brittle") if row["aggregator"] else ("flatten",)
    if row["aggregator"] and board.config.victim.optimiser != "sgd":
        message = "The attacks on robust rules were made for SGD, and may be weaker against Adam."
        return [{"code": "fewer_attacks", "message": message}]
    missing = [name for name in (*usual, "lookahead") if name not in row["attacks"]]
    if board.config.attack.online or not missing:
        return []
    needs = "; ".join(f"{name} needs {NEEDS[name]}" for name in missing)
    message = f"This model rules out attacks that break defences on other models: {needs}."
    return [{"code": "fewer_attacks", "message": message}]


def _stopped(board: Leaderboard, price: Summary | None) -> str | None:
    refused, movement = ((price or {}).get(key) for key in ("refused", "movement"))
    if (refused or 0.0) >= MOSTLY or (movement is not None and movement < BARELY):
        return "clean"
    runs = [*(outcome for _, outcome in board.complete), *board.confirmed]
    frozen = any(o.last.step >= LONG_ENOUGH and (o.refused or 0.0) >= MOSTLY for o in runs)
    return "attacked" if frozen else None
