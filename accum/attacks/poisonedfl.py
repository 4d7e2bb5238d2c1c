"""PoisonedFL (Xie et al.): push each weight the same random way in every round.

It reads only the global models. Pushes that agree from round to round add up, however small a
defence makes each one, until they drown what the model has learnt.
"""

import torch
from scipy.stats import binom
from torch import Tensor

from accum.attacks.crafting.vectors import unit, weight_vector
from accum.attacks.priming import PrimingAttack
from accum.attacks.view import Sent, View
from accum.models.learner import Learner
from accum.seeds import derive


class PoisonedFL(PrimingAttack):
    test_every = 50  # the rounds between two tests of whether the weights follow its signs
    significance = 0.01
    lowering = 0.7  # the factor on c after a failed test
    least_factor = 0.5  # the smallest c

    def begin(self, view: View) -> None:
        self._first = self._tested = values = weight_vector(view.model)
        generator = torch.Generator().manual_seed(derive(self.knowledge.seed, "signs"))
        self._signs = (2 * torch.randint(2, values.shape, generator=generator) - 1).to(values)
        self._by_chance = float(binom.ppf(1 - self.significance, len(values), 0.5))
        self._factor = self.config.strength
        self._earlier: Learner | None = None
        self._sent = torch.zeros_like(values)

    def poison(self, view: View) -> Sent:
        values = weight_vector(view.model)
        if view.step and view.step % self.test_every == 0:
            followed = float(((self._tested - values) * self._signs > 0).sum())
            if followed <= self._by_chance and self.lowering * self._factor >= self.least_factor:
                self._factor *= self.lowering
            self._tested = values
        # The weights' drift along the signs is progress, and so is each smaller c that it tries.
        drift = ((self._first - values) @ unit(self._signs) / self._first.norm()).clamp(min=0)
        self.note_progress(self._factor / (1 + float(drift)) ** 2)
        sent = self.trigger(view)
        self._earlier = view.learner
        self._sent = sent if sent is not None and view.malicious else 0 * self._sent
        return sent

    def trigger(self, view: View) -> Tensor | None:
        """c·‖g‖·v·s, with g the last aggregate, s the signs, and v the unit vector of the sizes of
        what is left of g without the attacker's own share. The first round is honest.

        The paper's server adds g to the weights. Ours has an optimiser, which is undone to find g.
        """
        if self._earlier is None:
            return None
        last = self._earlier.update_for(
            weight_vector(self._earlier.model) - weight_vector(view.model)
        )
        sizes = (last - last.norm() * unit(self._sent)).abs()
        return self._factor * last.norm() * unit(sizes) * self._signs
