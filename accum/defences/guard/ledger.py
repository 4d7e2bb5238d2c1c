"""The guard's rule and its history. It sees only how many examples a model gets right.

docs/guard.md has the proof that the floors which it gives are all right with probability 1 − risk.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

from accum.defences.guard import bounds

WINDOW = 10_000  # examples
LATE_LEVEL, LATER = -40.0, 6  # log α after some thousand lots, and that over the first check's
MOST_COUNTED = 10**6
UNTRAINED = 10  # percent, a correlation with a class that random weights often have
SPANS = (100, 50, 25, 12, 6, 3, 1)  # checks, over which ``wanted`` may spread a window's examples


class Count(NamedTuple):
    hits: int
    size: int

    @property
    def score(self) -> float:
        return 100 * self.hits / max(1, self.size)


Tally = dict[str, Count]
"""By the name of each metric. The first is of the whole, and the others are slices."""


class Lot(NamedTuple):
    """Examples that came together, and the history up to then."""

    number: int
    start: int
    """How many examples came before."""
    checks: int
    refusals: int


class Window(NamedTuple):
    """The examples on which a model is scored."""

    start: int
    size: int
    level: float
    """log α, before it is shared among the metrics."""
    lot: Lot


@dataclass(frozen=True)
class Ledger:
    """A check gives a new ledger, so a copy of a guard cannot change the original's history.
    Scores, floors and marks are in percent."""

    allowance: float
    risk: float
    examples: int
    """How many it has had."""
    limit: int
    """On a window's size."""
    at_least: dict[str, float] = field(default_factory=dict)
    unspent: float = 1.0
    """The share of the risk that a guard of an earlier release has left."""
    lots: tuple[Lot, ...] = (Lot(1, 0, 0, 0),)
    checks: int = 0
    refusals: int = 0
    in_a_row: int = 0
    """The refusals since the last accepted model."""
    cause: str | None = None
    """The metric that the last of those failed on."""
    tally: Tally = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)
    scored: tuple[int, int] = (0, 0)
    """These three are of the last accepted model. This is its window's start and size."""
    best: dict[str, float] = field(default_factory=dict)
    """The highest score of any accepted model."""
    marks: dict[str, float] = field(default_factory=dict)
    """Each metric's highest floor under a best model: one whose score of the whole, floor of the
    whole or sum of all floors was the highest so far. Other models' floors count for less."""
    best_sum: float = 0.0
    lowest_floor: float = 100.0

    @property
    def whole(self) -> str:
        return next(iter(self.tally))

    @property
    def floor(self) -> float:
        return self.floors[self.whole]

    @cached_property
    def window(self) -> Window:
        """For the next check. It has the most examples for each nat of log(1/α)."""
        return max(self.windows(), key=lambda window: window.size / -window.level)

    def windows(self) -> Iterator[Window]:
        for lot in self.lots:
            sizes = [(bounds.window_size(self.examples - lot.start, self.limit), self._weight(lot))]
            if lot.number == 1:
                end = self.lots[1].start if self.lots[1:] else self.examples
                # The first examples may have come sorted, so no window holds only a part of them.
                sizes = [*(each for each in sizes if each[0] > end), (end, bounds.FIRST_LOT)]
            history = self.checks - lot.checks, self.refusals - lot.refusals
            for size, weight in sizes:
                level = bounds.log_alpha(self.risk * self.unspent * weight, *history)
                yield Window(lot.start, size, level, lot)

    def _weight(self, lot: Lot) -> float:
        return bounds.lot_weight(lot.number, self.limit)

    def levels(self, tally: Tally) -> dict[str, float]:
        """Each metric's log α at the next check."""
        whole, *slices = tally
        groups = sum(name.startswith("group:") for name in slices)
        shares = {whole: bounds.WHOLE} | {
            name: bounds.GROUPS / groups
            if name.startswith("group:")
            else bounds.CLASSES / (len(slices) - groups)
            for name in slices
        }
        return {name: self.window.level + math.log(share) for name, share in shares.items()}

    @cached_property
    def least_floors(self) -> dict[str, float]:
        """What a model must prove of the whole, and of whatever the owner has asked."""
        least = max(self.best[self.whole] - self.allowance, self.at_least.get(self.whole, 0))
        return {self.whole: least} | {k: v for k, v in self.at_least.items() if k != self.whole}

    @property
    def least_scores(self) -> dict[str, float]:
        """What a model must at least score to be accepted."""
        least = {name: self.marks.get(name, 0) - self.allowance for name in self.tally}
        return {n: max(0, value, self.least_floors.get(n, 0)) for n, value in least.items()}

    def lowest_floors(self, ever: bool = False) -> dict[str, float]:
        """Each slice's floor under the worst model that the next check could accept or, with
        ``ever``, that any check could before fresh examples come."""
        growth, least = self.window.size / self.scored[1], self.least_scores
        sizes = {name: round(growth * count.size) for name, count in self.tally.items()}
        levels, found = self.levels(self.tally), {}
        now, best = levels.pop(self.whole), self.best[self.whole]
        lower = bounds.lowest_level(sizes[self.whole], best, self.allowance) - now if ever else 0
        for name, level in levels.items():
            # A precision rests on the fewest examples if the recall is at its least too.
            own = _recall_of(name)
            hits, size = math.ceil(least[own] / 100 * sizes[own]), sizes[own]
            if own != name:
                hits, size = (hits, math.ceil(100 * hits / least[name])) if least[name] else (0, 0)
            floor = bounds.lower_bound(hits, size, level + lower)
            found[name] = max(100 * floor, self.at_least.get(name, 0))
        return found

    def failure(self, tally: Tally | None) -> str | None:
        """The metric for which this model would be refused at the next check."""
        if tally is None:
            return self.whole
        if failed := self.out_of_reach or self._unproven(tally):
            return failed
        short = {
            name: mark - self.allowance - tally[name].score for name, mark in self.marks.items()
        }
        worst = max(short, key=short.__getitem__, default=None)
        return worst if worst and short[worst] > 0 else None

    def _unproven(self, counts: Mapping[str, tuple[float, int]]) -> str | None:
        levels = self.levels(self.tally | {name: Count(0, 0) for name in counts})
        for name, least in self.least_floors.items():
            if not bounds.proves(*counts[name], least / 100, levels[name]):
                return name
        return None

    @cached_property
    def out_of_reach(self) -> str | None:
        """The metric whose floor even the best score so far would not prove at the next check."""
        growth, counts = self.window.size / self.scored[1], {}
        for name in self.least_floors:
            # The next model may name a class more often than the last did.
            sizes = (self.tally[each].size for each in (name, _recall_of(name)))
            size = round(max(sizes) * growth)
            counts[name] = self.best[name] / 100 * size, size
        return self._unproven(counts)

    @property
    def exhausted(self) -> bool:
        return self.out_of_reach is not None

    def after(self, tally: Tally | None) -> Self:
        """One check of the model that has this tally on ``window``."""
        if not (cause := self.failure(tally)):
            assert tally
            return self.accepting(tally)
        return replace(
            self,
            checks=self.checks + 1,
            refusals=self.refusals + 1,
            in_a_row=self.in_a_row + 1,
            cause=cause,
        )

    def accepting(self, tally: Tally) -> Self:
        """The first model is accepted whatever it scores, but it spends a check's α too."""
        levels, whole = self.levels(tally), next(iter(tally))
        floors = {name: 100 * bounds.lower_bound(*tally[name], levels[name]) for name in tally}
        scores = {name: count.score for name, count in tally.items()}
        # Neither a lucky score on a few examples nor a large class may keep a mark from rising.
        is_best = (
            scores[whole] >= self.best.get(whole, 0)
            or floors[whole] >= self.marks.get(whole, 0)
            or sum(floors.values()) >= self.best_sum
        )
        earned = {name: min(floor, _highest_mark(name, tally)) for name, floor in floors.items()}
        # After drift no model may be the best again, yet a new group must still get its mark.
        lowered = {name: mark - self.allowance for name, mark in earned.items()}
        marks = _higher(self.marks, earned) if is_best else _higher(earned | self.marks, lowered)
        return replace(
            self,
            checks=self.checks + 1,
            in_a_row=0,
            cause=None,
            tally=tally,
            floors=floors,
            scored=(self.window.start, self.window.size),
            best=_higher(self.best, scores),
            marks=marks,
            best_sum=max(self.best_sum, sum(floors.values())),
            lowest_floor=min(self.lowest_floor, floors[whole]),
        )

    def added(self, count: int) -> Self:
        """Examples join the latest lot until that has been scored. A lot is dropped once the later
        ones fill a window."""
        examples, lots = self.examples + count, [*self.lots]
        if lots[-1].checks < self.checks:
            lots.append(Lot(lots[-1].number + 1, self.examples, self.checks, self.refusals))
        lots[-1] = lots[-1]._replace(start=max(lots[-1].start, examples - self.limit))
        while lots[1:] and examples - lots[1].start >= self.limit:
            del lots[0]
        return replace(self, examples=examples, lots=tuple(lots))

    @property
    def wanted(self) -> int:
        """How many fresh examples a check leave half of the allowance for the noise of training,
        at any accuracy, if models go on being refused as often as in the present window."""
        lot, latest = self.window.lot, self.lots[-1]
        rate = min(0.5, (self.refusals - lot.refusals) / max(1, self.checks - lot.checks))
        each = self.scored[1] / max(1, self.tally[self.whole].size)  # above 1 under ``balanced``
        for span in SPANS:
            weight = self._weight(latest._replace(number=latest.number + span)) * bounds.WHOLE
            level = bounds.log_alpha(self.risk * self.unspent * weight, span, round(rate * span))
            if (needed := each * bounds.examples_within(self.allowance / 2, level)) <= self.limit:
                break
        return 10 * math.ceil(min(needed, self.limit) / span / 10)

    def refusals_left(self) -> int | None:
        """How many refusals in a row would exhaust it. None if ``MOST_COUNTED`` would not."""
        return _fewest(lambda count: self._exhausted_after(count, count))

    def checks_left(self) -> int | None:
        """The fewest checks that can exhaust it, with no fresh examples and no better score.

        α is smallest for the counts that most histories share, so an attacker is far quicker if it
        lets every other model pass than if all are refused.
        """

        def exhausts(count: int) -> bool:
            half = (self.checks + count) // 2 - self.refusals
            choices = (min(max(half + more, 0), count) for more in range(3))
            return any(self._exhausted_after(count, refused) for refused in choices)

        return _fewest(exhausts)

    def _exhausted_after(self, checks: int, refusals: int) -> bool:
        later = replace(self, checks=self.checks + checks, refusals=self.refusals + refusals)
        return later.exhausted


def _recall_of(name: str) -> str:
    """For a precision, the recall of its class. Any other metric stays as it is."""
    kind, _, label = name.partition(":")
    return f"recall:{label}" if kind == "precision" else name


def _highest_mark(name: str, tally: Tally) -> float:
    """An untrained model that names a class often has a high recall, and one that names it hardly
    ever a high precision, which no better model need keep. So a class's marks are limited by its
    Matthews correlation, and that of its precision by twice its recall."""
    kind, _, label = name.partition(":")
    if kind not in ("recall", "precision"):
        return 100.0
    own, named = tally[f"recall:{label}"], tally[f"precision:{label}"]
    total = sum(count.size for key, count in tally.items() if key.startswith("recall:"))
    spread = math.sqrt(own.size * named.size * (total - own.size) * max(0, total - named.size))
    correlation = 100 * (total * own.hits - own.size * named.size) / max(1, spread)
    return min(3 * max(0, correlation - UNTRAINED), 2 * own.score if kind == "precision" else 100)


def default_limit(first: int, counted: int, allowance: float, has_own_floors: bool) -> int:
    """A window in which a guard that can start can also last. It depends on no score. Of the first
    examples, ``counted`` enter the whole's metric, which under ``balanced`` may be few."""
    for_own = LATER * first if has_own_floors else first
    lasting = bounds.examples_within(allowance * 2 / 3, LATE_LEVEL) * first // max(1, counted)
    return max(WINDOW, for_own, min(lasting, MOST_COUNTED))


def _higher(old: dict[str, float], new: dict[str, float]) -> dict[str, float]:
    return old | {name: max(value, old.get(name, 0)) for name, value in new.items()}


def _fewest(suffices: Callable[[int], bool]) -> int | None:
    found = bisect_left(range(MOST_COUNTED + 1), True, key=suffices)
    return found if found <= MOST_COUNTED else None
