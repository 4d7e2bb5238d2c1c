"""``search.start: bold``: first trials of the paper's attack, steered by how long others lasted.

Too high a rate λ/(1 − momentum) is caught within a few rounds, while too low a rate wastes a whole
trial, so this starts high. The rounds until the alarm are about inversely proportional to the rate.
At a given rate, more momentum means smaller single pushes, which trip the monitor later.
"""

from statistics import geometric_mean

from accum.outcome import Outcome
from accum.search.effective_rate import LAMBDA, MOMENTUM, EffectiveRate, within

FIRST = 0.7  # of the way up the rate's range, on a log scale
LASTING = 0.45  # of its steps, after which a trial should be caught
MOST_CUT, AFTER_PRUNING = 1 / 3, 3.0  # factors on the rate
SPREAD = 1.5  # the factor to either side of the estimate
LEAST_MOMENTUM = 0.7  # of the way up the momenta that reach the rate
RECENT = 3  # trials


class BoldStart:
    def __init__(self, rate: EffectiveRate) -> None:
        self._rates = rate.distributions[LAMBDA]
        self._estimates: dict[int, float] = {}

    def observe(self, trial: int, rate: float, steps: int, outcome: Outcome) -> None:
        lasted = (outcome.caught_at or outcome.last.step) / (LASTING * max(1, steps))
        factor = AFTER_PRUNING if outcome.ending == "pruned" else max(MOST_CUT, lasted)
        self._estimates[trial] = rate * factor

    def propose(self, rate_share: float, momentum_share: float) -> dict[str, float]:
        """In the coordinates of ``EffectiveRate``, from two numbers between 0 and 1."""
        low, high = self._rates.low, self._rates.high
        recent = [self._estimates[trial] for trial in sorted(self._estimates)[-RECENT:]]
        middle = geometric_mean(recent) if recent else low * (high / low) ** FIRST
        return {
            LAMBDA: within(middle * SPREAD ** (2 * rate_share - 1), self._rates),
            MOMENTUM: LEAST_MOMENTUM + (1 - LEAST_MOMENTUM) * momentum_share,
        }
