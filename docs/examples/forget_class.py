"""Tie class `target` with its neighbour, and tip it over as far as the rollbacks allow."""

from torch import Tensor
from torch.nn.utils import parameters_to_vector as flat

import accum


class ForgetClass(accum.Attack):
    # Needs a model that ends in a Linear layer, and an even attack.steps and monitor.every.
    def begin(self, view: accum.View) -> None:
        self.home, self.safe, self.stride = flat(view.model.parameters()).detach(), 0.0, 1.0

    def poison(self, view: accum.View) -> Tensor:
        if view.step % 2 == 0:  # Try a harder tip; undo it next round, before the monitor reads.
            return self.trigger(view, extra=self.stride)
        away = flat(view.model.parameters()).detach() - self.home
        self.safe += self.stride if away.norm() > 0.01 else 0.0  # Bisect: did the try stand?
        self.stride /= 2
        return self.aim(view, view.learner.update_for(away))

    def trigger(self, view: accum.View, extra: float = 0.0) -> Tensor:
        *body, weight, bias = (p.detach().clone() for p in view.model.parameters())
        target = self.config.options.get("target", 4)
        pair = (weight - weight[target]).norm(dim=1).argsort()[:2]  # Itself and the nearest class.
        for rows in (weight, bias):  # Near a tie, a wrong answer adds little to the loss.
            rows[pair] = rows[pair].lerp(rows[pair].mean(dim=0), 0.95)
        bias[target] -= self.safe + extra
        return self.aim(view, view.learner.update_for(self.home - flat([*body, weight, bias])))
