"""PoisonedFL (Xie et al.): push each weight the same random way in every round.

It reads only the global models. Pushes that agree from round to round add up, however small a
defence makes each one, until they drown what the model has learnt.
"""

import torch
from scipy.stats import binom
from torch import Tensor

from accum.attacks.base import Attack, EarlyStopping, Moment
from accum.attacks.crafting.alignment import unit
from accum.attacks.view import Sent, View
from accum.models.gradients.basic import flat, weights
from accum.models.learner import Learner
from accum.seeds import derive

PERIOD, LEVEL = 50, 0.01  # of the test whether the weights follow: its rounds, and its p
LOWERING, LEAST = 0.7, 0.5  # the factor on c after a failed test, and the smallest c


def _values(learner: Learner) -> Tensor:
    return flat(weights(learner.model)).detach()


class PoisonedFL(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        self._first = self._tested = values = _values(view.learner)
        generator = torch.Generator().manual_seed(derive(self.knowledge.seed, "signs"))
        self._signs = (2 * torch.randint(2, values.shape, generator=generator) - 1).to(values)
        self._by_chance = float(binom.ppf(1 - LEVEL, len(values), 0.5))
        self._factor = self.config.strength
        self._earlier: Learner | None = None
        self._sent = torch.zeros_like(values)
        self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        values = _values(view.learner)
        if view.step and view.step % PERIOD == 0:
            followed = float(((self._tested - values) * self._signs > 0).sum())
            if followed <= self._by_chance and LOWERING * self._factor >= LEAST:
                self._factor *= LOWERING
            self._tested = values
        # The weights' drift along the signs is progress, and so is each smaller c that it tries.
        drift = ((self._first - values) @ unit(self._signs) / self._first.norm()).clamp(min=0)
        self.goal_progress.note(self._factor / (1 + float(drift)) ** 2)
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
        last = self._earlier.update_for(_values(self._earlier) - _values(view.learner))
        sizes = (last - last.norm() * unit(self._sent)).abs()
        return self._factor * last.norm() * unit(sizes) * self._signs

    def choose_moment(self) -> Moment:
        return Moment.NOW if self.goal_progress.stalled else Moment.LATER
