"""Look-ahead through forged updates: the attacker trains the victim with an Adam of its own."""

import torch
from torch import Tensor

from accum.attacks.alignment import unit
from accum.attacks.federated import clean_trigger
from accum.attacks.lookahead import Lookahead
from accum.attacks.view import Sent, View
from accum.models.anatomy import scale_free
from accum.models.gradients import flat, honest_gradient, weights

BETA_2 = 0.99
WARM_UP = 10  # rounds
EASING = 0.5  # of its pace, given up as the trigger comes to turn every answer
SMALLEST = 0.15  # of a tensor's first norm; it shrinks no further


class FederatedLookahead(Lookahead):
    def begin(self, view: View) -> None:
        super().begin(view)
        free = scale_free(view.model, self.validation.x)
        self._least = [
            SMALLEST * float(weight.detach().norm()) if shrinks else torch.inf
            for weight, shrinks in zip(weights(view.model), free, strict=True)
        ]
        self._first: Tensor | float = 0.0
        self._second: Tensor | float = 0.0
        self._steps, self._primed = 0, self.validation.x.new_zeros(())
        if self.config.trigger == "optimised":
            self._forged = unit(-self._gradient(view))

    def poison(self, view: View) -> Sent:
        config = self.config
        if config.trigger == "optimised":
            slope, in_trigger = self.slopes(view, config.scale * self._forged)
            self._forged = unit(self._forged - unit(in_trigger) / 4)
        else:
            scale = -config.scale if config.trigger == "poisoned" else 1.0
            slope, _ = self.slopes(view, self.trigger_batch, scale)
        self._steps += 1
        # A primed model is sharp, so that the attacker's own steps could set it off.
        self._primed = torch.maximum(self.flipped, 0.9 * self._primed)
        pace = min(1.0, self._steps / WARM_UP) * (1 - EASING * self._primed)
        descent = self._adam(slope / slope.norm().clamp(min=1)) + self._shrinking(view)
        return self.aim(view, view.learner.update_for(pace * descent))

    def trigger(self, view: View) -> Sent:
        if self.config.trigger == "clean":
            return clean_trigger(self, view)
        forged = self._forged if self.config.trigger == "optimised" else -self._gradient(view)
        return self.aim(view, self.config.scale * forged)

    def _gradient(self, view: View) -> Tensor:
        return honest_gradient(view.model, self.trigger_batch)

    def _adam(self, slope: Tensor) -> Tensor:
        beta = self.config.own_momentum
        self._first = first = beta * self._first + (1 - beta) * slope
        self._second = second = BETA_2 * self._second + (1 - BETA_2) * slope.square()
        root = (second / (1 - BETA_2**self._steps)).sqrt()
        return self.config.rate * first / (1 - beta**self._steps) / (root + 1e-8)

    @torch.no_grad()
    def _shrinking(self, view: View) -> Tensor:
        pairs = zip(weights(view.model), self._least, strict=True)
        return self.config.shrink * flat([w * (w.norm() > least) for w, least in pairs])
