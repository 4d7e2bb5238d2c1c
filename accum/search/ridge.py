"""The coordinate λ/(1 − momentum): how far one round's push moves the weights in the end.

Good settings lie on a thin ridge in λ and momentum, which is a plain interval in this coordinate.
"""

from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution, FloatDistribution

LAMBDA, MOMENTUM = "attack.lambda", "attack.momentum"


@dataclass(frozen=True)
class Ridge:
    """Maps parameters to the same ones with the rate stored under λ's key, and back."""

    lambdas: FloatDistribution
    momenta: FloatDistribution

    @classmethod
    def of(cls, distributions: dict[str, BaseDistribution]) -> "Ridge | None":
        lambdas, momenta = distributions.get(LAMBDA), distributions.get(MOMENTUM)
        if not (isinstance(lambdas, FloatDistribution) and isinstance(momenta, FloatDistribution)):
            return None
        usable = lambdas.low > 0 and momenta.high < 1 and not (lambdas.step or momenta.step)
        return cls(lambdas, momenta) if usable else None

    @property
    def rates(self) -> FloatDistribution:
        low, high = (
            self.lambdas.low / (1 - self.momenta.low),
            self.lambdas.high / (1 - self.momenta.high),
        )
        return FloatDistribution(low, high, log=True)

    def to_rate(self, params: dict[str, Any]) -> dict[str, Any]:
        return params | {LAMBDA: _within(params[LAMBDA] / (1 - params[MOMENTUM]), self.rates)}

    def to_lambda(self, params: dict[str, Any]) -> dict[str, Any]:
        """Where λ would leave its range, momentum gives way, so that the rate is kept."""
        rate, momentum = params[LAMBDA], params[MOMENTUM]
        lambda_ = _within(rate * (1 - momentum), self.lambdas)
        return params | {LAMBDA: lambda_, MOMENTUM: _within(1 - lambda_ / rate, self.momenta)}


def _within(value: float, distribution: FloatDistribution) -> float:
    return min(max(value, distribution.low), distribution.high)
