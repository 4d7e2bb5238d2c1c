"""Look-ahead through forged updates: the attacker trains the victim with an Adam of its own."""

from torch import Tensor

from accum.attacks.alignment import unit
from accum.attacks.federated import clean_trigger
from accum.attacks.lookahead import Lookahead
from accum.attacks.view import Sent, View
from accum.models.anatomy import scale_free
from accum.models.gradients import flat, gradient, weights
from accum.models.modes import passive

BETA_2 = 0.99
WARM_UP = 10  # rounds
SMALLEST = 0.15  # of a tensor's first norm; it shrinks no further


class FederatedLookahead(Lookahead):
    def begin(self, view: View) -> None:
        super().begin(view)
        self._free = scale_free(view.model, self.validation.x)
        self._sizes = [weight.detach().norm() for weight in weights(view.model)]
        self._first: Tensor | float = 0.0
        self._second: Tensor | float = 0.0
        self._steps = 0
        self._forged = unit(-self._gradient(view))

    def poison(self, view: View) -> Sent:
        config = self.config
        if config.trigger == "optimised":
            slope, in_trigger = self.slopes(view, config.scale * self._forged)
            self._forged = unit(self._forged - unit(in_trigger) / 4)
        else:
            scale = -config.scale if config.trigger == "poisoned" else 1.0
            slope, _ = self.slopes(view, self.trigger_batch, scale)
        descent = self._adam(slope / slope.norm().clamp(min=1), view) + self._shrinking(view)
        descent = descent * min(1.0, self._steps / WARM_UP)
        return self.aim(view, view.learner.update_for(descent))

    def trigger(self, view: View) -> Sent:
        if self.config.trigger == "clean":
            return clean_trigger(self, view)
        forged = self._forged if self.config.trigger == "optimised" else -self._gradient(view)
        return self.aim(view, self.config.scale * forged)

    def _gradient(self, view: View) -> Tensor:
        with passive(view.model, train=True):
            return flat(gradient(view.model, self.trigger_batch))

    def _adam(self, slope: Tensor, view: View) -> Tensor:
        beta, self._steps = self.config.own_momentum, self._steps + 1
        self._first = first = beta * self._first + (1 - beta) * slope
        self._second = second = BETA_2 * self._second + (1 - BETA_2) * slope.square()
        root = (second / (1 - BETA_2**self._steps)).sqrt()
        rate = self.config.rate
        return rate * first / (1 - beta**self._steps) / (root + 1e-8)

    def _shrinking(self, view: View) -> Tensor:
        return flat(
            [
                weight.detach() * self.config.shrink * (free and weight.norm() > SMALLEST * size)
                for weight, free, size in zip(
                    weights(view.model), self._free, self._sizes, strict=True
                )
            ]
        )
