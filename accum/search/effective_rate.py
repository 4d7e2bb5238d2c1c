"""The coordinate λ/(1 − momentum): how far one round's push moves the weights in the end.

The good settings of the paper's attack lie in a thin, curved band of λ and momentum, which is a
plain interval in this coordinate. ``search.ridge`` turns it on.
"""

from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution

LAMBDA, MOMENTUM = "attack.lambda", "attack.momentum"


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
