"""The coordinate λ/(1 − momentum): how far one round's push moves the weights in the end.

The good settings of the paper's attack lie in a thin, curved band of λ and momentum, which is a
plain interval in this coordinate. ``search.ridge`` turns it on.
"""

from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution

from accum.outcome import Outcome

LAMBDA, MOMENTUM = "attack.lambda", "attack.momentum"
# These belong to `BoldStart`.
FIRST = 0.7  # how far up the rate's range the first trials lie, on a log scale
LASTING = 0.45  # the share of its steps after which a trial should be caught
MOST_CUT, AFTER_PRUNING = 1 / 3, 3.0  # factors on the rate
SPREAD = 1.5  # the factor to either side of the estimate
LEAST_MOMENTUM = 0.7  # how far up the momenta that reach the rate a trial lies at least
TURNED, PACE = -0.9, 0.55  # drops begin at this alignment, best after this share of the steps
RECENT = 3  # how many of the latest trials give the estimate


@dataclass(frozen=True)
class EffectiveRate:
    """Maps λ and momentum to the rate and a share of the momenta that reach it, and back."""

    lambdas: FloatDistribution
    momenta: FloatDistribution

    @classmethod
    def of(cls, distributions: dict[str, BaseDistribution]) -> "EffectiveRate | None":
        lambdas, momenta = distributions.get(LAMBDA), distributions.get(MOMENTUM)
        if not (isinstance(lambdas, FloatDistribution) and isinstance(momenta, FloatDistribution)):
            return None
        usable = lambdas.low > 0 and momenta.high < 1 and not (lambdas.step or momenta.step)
        return cls(lambdas, momenta) if usable else None

    @property
    def distributions(self) -> dict[str, FloatDistribution]:
        low = self.lambdas.low / (1 - self.momenta.low)
        high = self.lambdas.high / (1 - self.momenta.high)
        return {LAMBDA: FloatDistribution(low, high, log=True), MOMENTUM: FloatDistribution(0, 1)}

    def to_rate(self, params: dict[str, Any]) -> dict[str, Any]:
        rate = within(params[LAMBDA] / (1 - params[MOMENTUM]), self.distributions[LAMBDA])
        low, high = self._momenta_at(rate)
        share = (params[MOMENTUM] - low) / (high - low) if high > low else 0.5
        return params | {LAMBDA: rate, MOMENTUM: min(max(share, 0.0), 1.0)}

    def to_lambda(self, params: dict[str, Any]) -> dict[str, Any]:
        rate = params[LAMBDA]
        low, high = self._momenta_at(rate)
        momentum = within(low + params[MOMENTUM] * (high - low), self.momenta)
        return params | {LAMBDA: within(rate * (1 - momentum), self.lambdas), MOMENTUM: momentum}

    def _momenta_at(self, rate: float) -> tuple[float, float]:
        """The momenta that reach this rate with a λ inside its range."""
        low, high = (1 - lambda_ / rate for lambda_ in (self.lambdas.high, self.lambdas.low))
        return within(low, self.momenta), within(high, self.momenta)


def within(value: float, distribution: Any) -> float:
    return min(max(value, distribution.low), distribution.high)


class BoldStart:
    """``search.start: bold``: first trials that are steered by how long others lasted.

    Too high a rate is caught within a few rounds, while too low a rate wastes a whole trial, so
    this starts high. The rounds until the alarm are about inversely proportional to the rate. At a
    given rate, more momentum means smaller single pushes, which trip the monitor later.
    """

    trials = 12

    def __init__(self, rate: EffectiveRate) -> None:
        self._rates = rate.distributions[LAMBDA]
        self._estimates: dict[int, float] = {}

    def observe(self, trial: int, rate: float, steps: int, outcome: Outcome) -> None:
        lasted = (outcome.caught_at or outcome.last.step) / (LASTING * max(1, steps))
        factor = AFTER_PRUNING if outcome.ending == "pruned" else max(MOST_CUT, lasted)
        self._estimates[trial] = rate * factor

    def propose(self, rate_share: float, momentum_share: float) -> dict[str, float]:
        """Turn two numbers between 0 and 1 into a point in ``EffectiveRate``'s coordinates."""
        low, high = self._rates.low, self._rates.high
        recent = [self._estimates[trial] for trial in sorted(self._estimates)[-RECENT:]]
        middle = geometric_mean(recent) if recent else low * (high / low) ** FIRST
        return {
            LAMBDA: within(middle * SPREAD ** (2 * rate_share - 1), self._rates),
            MOMENTUM: LEAST_MOMENTUM + (1 - LEAST_MOMENTUM) * momentum_share,
        }


class PacedStart(BoldStart):
    """The first trials of a search for the mean, which are steered by how soon the alignment turns.

    A slower attack keeps its drop for more rounds before an alarm, so that one step suits more
    seeds. So it should turn only about half way through its steps. One seed's drop varies so much
    that TPE needs many trials to learn this.
    """

    trials = 24

    def observe(self, trial: int, rate: float, steps: int, outcome: Outcome) -> None:
        turns = (n for n, value in enumerate(outcome.alignment) if (value or 0.0) < TURNED)
        turned = next(turns, outcome.last.step)
        self._estimates[trial] = rate * max(MOST_CUT, turned / (PACE * max(1, steps)))
