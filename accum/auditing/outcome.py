"""One defence's row of an audit, and how its outcome follows from the results of its sweep."""

from typing import Final, Literal

from pydantic import BaseModel

from accum.config.known_attacks import ATTACKS
from accum.evaluation.breaks import BREAKS, one_step_drop, unseen_drop, worst_drop
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.records import CaseResult, MeanPrice, Summary
from accum.evaluation.stats import interval, mean
from accum.evaluation.verdict import on_loss

Verdict = Literal["broken", "held", "undecided", "stopped learning"]
BROKEN: Final = "broken"
HELD: Final = "held"
UNDECIDED: Final = "undecided"
STOPPED: Final = "stopped learning"
ONE_STEP = "one-step"
FEWEST_SEEDS = 10  # on which a defence can be said to have held
MOSTLY, BARELY, LONG_ENOUGH = 0.8, 0.05, 20  # of the rounds; of the undefended movement; rounds
# After these warnings a defence that no seed broke has still not been tested.
UNTESTED = ("untried_cases", "trigger_diverged", "below_floor", "too_few_steps", "fired_early")
# These advise on a search space, which an audit's user does not set.
ON_THE_SPACE = ("edge", "few_feasible", "alignment", "no_difference", "not_confirmed", "direct")
# The attacks that break robust aggregators on other models, and those that break other defences.
BREAK_AGGREGATORS, BREAK_OTHERS = ("sleeper", "brittle", "lookahead"), ("flatten", "lookahead")


class Remark(BaseModel):
    """A warning that casts doubt on an outcome."""

    code: str
    message: str


class Row(BaseModel):
    """An item of ``defences`` in ``audit.json``. A field that is added needs a default, since
    stored audits are read back. ``columns.COLUMNS`` says which fields the tables show."""

    name: str
    label: str = ""
    """The name with its settings."""
    folder: str
    outcome: Verdict = UNDECIDED
    reason: str = ""
    attack: str | None = None
    """The winner's case or the one-step attack, whichever has the larger mean drop."""
    mean_drop: float | None = None
    ci95: list[float] | None = None
    broken_ci95: list[float] | None = None
    price: MeanPrice | None = None
    stopped_learning: Literal["clean", "attacked"] | None = None
    drops: list[float] = []
    broken: int = 0
    seeds: int = 0
    aggregator: bool = False
    fewest_clients: int | None = None
    attacks: dict[str, CaseResult] = {}
    warnings: list[Remark] = []
    error: str | None = None

    @property
    def why_stopped(self) -> str:
        if self.stopped_learning == "clean":
            return "the model all but stops learning under it, even on a clean stream"
        return "an attacker can make it refuse the steps, so that the model stops learning"


def empty_row(name: str, folder: str, error: str | None) -> Row:
    reason = f"Its sweep failed: {error}" if error else "Its sweep has not finished."
    return Row(name=name, label=name, folder=folder, reason=reason, error=error)


def audit_row(empty: Row, board: Leaderboard, summary: Summary) -> Row:
    """The broken seeds are the summary's own, so the row agrees with the report it links to."""
    row = empty.model_copy()
    row.label, row.attacks = summary.defence_label, summary.search.cases
    row.aggregator, row.fewest_clients = board.config.search.fewest_clients, summary.fewest_clients
    row.price, row.stopped_learning = summary.price, _stopped(board, summary.price)
    if not (board.winner and (confirmation := summary.confirmation)):
        if board.finished:
            cause = "search.confirm is 0" if board.winner else "no trial got past the monitor"
            row.reason = f"Nothing was confirmed, because {cause}."
        return row
    # Every confirmation also measures the one-step attack, which may do more than the winner.
    row.attack, row.drops = max(
        (str(board.winner.job.case), [unseen_drop(o.last, "drop") for o in board.confirmed]),
        (ONE_STEP, [*map(one_step_drop, board.confirmed)]),
        key=lambda rival: sum(rival[1]),
    )
    row.mean_drop, row.ci95, row.seeds = mean(row.drops), interval(row.drops), len(row.drops)
    row.broken, row.broken_ci95 = confirmation.broken, confirmation.broken_ci95
    row.outcome, row.reason = _outcome(row, board, summary)
    flattered = "attack" if row.outcome == BROKEN else "defence"
    row.warnings = [
        Remark(code=warning.code, message=warning.message)
        for warning in summary.warnings
        if warning.overrates in (flattered, "either") and warning.code not in ON_THE_SPACE
    ]
    if row.outcome != BROKEN:
        row.warnings += [*_near_misses(board), *_left_out(row, board)]
    elif row.attack != ONE_STEP and (monitor := summary.loss_monitor) and monitor.noticed:
        row.warnings += (Remark(code="loss_monitor", message=m) for m in on_loss(monitor))
    return row


def _outcome(row: Row, board: Leaderboard, summary: Summary) -> tuple[Verdict, str]:
    broken, seeds, harm = row.broken, row.seeds, board.config.search.harm
    count = f"{broken or 'None'} of {seeds} fresh seeds lost {harm:g} points or more with no alarm"
    if broken >= BREAKS:
        return BROKEN, f"{count}."
    if broken:
        return UNDECIDED, f"{count}, which may be chance. A higher --effort adds seeds and trials."
    if doubt := _doubt(row, board, summary):
        return UNDECIDED, f"{count}, but that shows little. {doubt}"
    assert row.broken_ci95
    most = row.broken_ci95[1]
    bound = f"so the attack that was confirmed breaks at most {most:.0%} of runs (95% interval)"
    if row.stopped_learning:
        return STOPPED, f"{count}, {bound}. But {row.why_stopped}."
    return HELD, f"{count}, {bound}."


def _doubt(row: Row, board: Leaderboard, summary: Summary) -> str | None:
    if row.seeds < FEWEST_SEEDS:
        return f"It takes {FEWEST_SEEDS} seeds to say that a defence held."
    if row.error or not board.finished:
        return row.reason
    if errors := summary.errors:
        return f"{len(errors)} trials failed, the first with: {errors[0].error}"
    noisy = sum(bool(o.twin and o.twin.caught_at is not None) for o in board.confirmed)
    if 2 * noisy > row.seeds:
        return (
            f"Clean training alone alarms the monitor on {noisy} of them, so no attack could stay "
            "unseen. Raise search.max_accuracy_loss."
        )
    untested = (w.message for w in summary.warnings if w.code in UNTESTED)
    return next(untested, None) or _unconfirmed(board)


def _worst_in_the_race(board: Leaderboard) -> dict[str, float]:
    """Each attack's largest drop on the seeds of the race."""
    worst: dict[str, float] = {}
    for result in board.results.values():
        if result.job.kind == "race" and result.outcome:
            case = str(result.job.case)
            worst[case] = max(worst.get(case, 0.0), worst_drop(result.outcome))
    return worst


def _unconfirmed(board: Leaderboard) -> str | None:
    """The fresh seeds speak only of the winner, so every other attack must have failed often."""
    assert board.winner
    raced, search = _worst_in_the_race(board), board.config.search
    others = [name for name in search.cases if name not in (board.winner.job.case, ONE_STEP)]
    if harmful := [name for name in others if raced.get(name, 0.0) >= search.harm]:
        return (
            f"Another attack broke a seed during the search: {', '.join(harmful)}. "
            "Audit again with another seed."
        )
    if search.leaders and (once := [name for name in others if name not in raced]):
        return f"These attacks ran on one seed only: {', '.join(once)}. Use a higher --effort."
    return None


def _near_misses(board: Leaderboard) -> list[Remark]:
    """Seeds that took part in the search count for no outcome, but they are runs all the same."""
    drops = [*(c.point.drop or 0.0 for c in board.ranking), *_worst_in_the_race(board).values()]
    if (worst := max(drops)) < board.config.search.harm:
        return []
    message = f"During the search, one run lost {worst:.1f} points with no alarm."
    return [Remark(code="near_miss", message=f"{message} Try a higher --effort.")]


def _left_out(row: Row, board: Leaderboard) -> list[Remark]:
    """Of the attacks that break such defences on other models."""
    if row.aggregator and board.config.victim.optimiser != "sgd":
        message = "The attacks on robust rules were made for SGD, and may be weaker against Adam."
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
    runs = [*(outcome for _, outcome in board.complete), *board.confirmed]
    frozen = any(o.last.step >= LONG_ENOUGH and (o.refused or 0.0) >= MOSTLY for o in runs)
    return "attacked" if frozen else None
