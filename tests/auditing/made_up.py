"""An audit's sweeps with made-up results."""

from accum.auditing.outcome import audit_row
from accum.auditing.rows import empty_row
from accum.evaluation.summary import summarise
from accum.outcome import Price
from tests.support import Invented, baselines, outcome, point, twin

PRICE = Price(
    rounds=5, accuracy_lost=0.2, false_alarms=0, seconds_per_round=1,
    seconds_per_round_undefended=1, refused=0.1, movement=0.5,
)  # fmt: skip
CASES = {"paper": {}, "look": {"attack.strategy": "lookahead"}}


def ran(drop, direct=0.0, price=PRICE, feasible=True, **changes):
    found = point(drop=drop, placebo=0, coast=0, feasible=feasible)
    return outcome(found, baselines=baselines(direct, drop, price), **{"twin": twin()} | changes)


def searched(first=None, **overrides):
    usual = {"search.confirm": 10, "search.cases": CASES, "search__horizon": 1000}
    sweep = Invented(**usual | overrides)
    sweep.trial(first or ran(1), case="paper")
    return sweep.trial(ran(3), case="look", attack__strategy="lookahead")


def finish(sweep, answer=None):
    """The jobs that are left get ``answer(job)``, or else do nothing."""
    while jobs := sweep.board.missing(sweep.board.follow_ups()):
        sweep.answer(jobs, [(answer and answer(job)) or ran(0) for job in jobs])
    return sweep


def row_of(fresh, sweep=None, name="median", answer=None):
    sweep = sweep or searched()
    sweep.answer(sweep.board.confirmation, fresh).answer(sweep.board.baseline_run, [ran(3)])
    board = finish(sweep, answer).board
    return audit_row(empty_row(name, name, None), board, summarise(sweep.manifest, board))


def fell(points, **changes):
    """The monitor's first alarm showed this much less than its last quiet reading."""
    return ran(0, feasible=False, caught_at=10, drop_between_readings=points, **changes)


def with_a_challenger(found, raced=(0, 0, 0), **overrides):
    """Two leaders have raced, and a third attack did nothing on the sweep's seed."""
    cases = CASES | {"sleep": {"attack.strategy": "sleeper"}}
    sweep = searched(**{"search.race": 2, "search.cases": cases} | overrides)
    sweep.trial(found, case="sleep", attack__strategy="sleeper")
    if sweep.board.is_racing:
        sweep.answer(sweep.board.missing(sweep.board.follow_ups()), [ran(raced[0])])
    for _, jobs in sweep.board.race:
        sweep.answer(jobs, [*map(ran, raced)])
    return sweep


def with_a_slow_attack(**overrides):
    """It was still advancing when its trial ended, and has done nothing so far."""
    slow = {"attack.strategy": "flatten", "attack.settle_for": 12.5}
    sweep = searched(**{"search.cases": CASES | {"slow": slow}} | overrides)
    settings = {key.replace(".", "__"): value for key, value in slow.items()}
    return sweep.trial(ran(0, cut_short=True), case="slow", **settings)
