"""Against the median under Adam, where a push moves each weight by a fraction of the learning rate.

Every weight then has its own small allowance, so the attacker spends all of them on shrinking,
those behind the last normalisation too, and repairs only once accuracy is lost. A swing that falls
short is hard to mend in time, so it waits until its leverage has been large for a while.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.alignment import TINY, unit
from accum.attacks.seesaw import READY, Lever, Push, Seesaw, leads_of
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.gradients.basic import derivative, flat, outputs_of, shaped, weights
from accum.models.reads import read

UNMENDED, EVEN = 1.5, 2.0  # lost points: from which it repairs, and at which that weighs as much
CARE = 3.0  # the factor on the repair for each further point
ENOUGH, KEPT = 0.04, 0.7  # its mean leverage for a swing; the share of that mean that a cycle keeps
SOFTNESS = 0.5  # of the mean lead: the width of the step with which errors are counted


def _evened(vector: Tensor) -> Tensor:
    return vector / (vector.abs().mean() + TINY)


class Wilt(Seesaw):
    def begin(self, view: View) -> None:
        super().begin(view)
        if not self._normalised:
            raise InputError("attack.strategy: wilt needs weights that feed a normalisation layer")
        parts, free = weights(view.model), {n for layer in self._layers for n in layer}
        # A normalisation's scales are told from its shifts by being all positive.
        scales = read(*(part.min() > 0 for part in parts))
        self._wilting = [
            n in free or (n > max(free) and (part.dim() > 1 or bool(scales[n])))
            for n, part in enumerate(parts)
        ]
        self._style, self._usual = "far", 0.0
        self._rival: Tensor | None = None

    def poison(self, view: View) -> Sent:
        sent = super().poison(view)
        self._promising &= self._swinging
        return sent

    def _steadying(self, lever: Lever, coming: Tensor, shrinking: Tensor, accuracy: float) -> Push:
        model, lost = lever.model_after(coming), self._clean - accuracy
        parts = zip(shaped(lever.weights, weights(model)), self._wilting, strict=True)
        slope = flat([wilts * _evened(part) for part, wilts in parts])
        if lost > UNMENDED:
            batch = self._drawn()
            repair = flat(derivative(F.cross_entropy(outputs_of(model, batch.x), batch.y), model))
            slope = slope + CARE ** min(lost - EVEN, 10) * _evened(repair)
        return lever.push(slope)

    def _measure(self, lever: Lever) -> None:
        """The honest updates' spread comes in bursts, so one round says little of the next ten."""
        self._rival = None
        super()._measure(lever)
        self._usual = KEPT * self._usual + (1 - KEPT) * self._leverage
        self._leverage = self._usual * READY / ENOUGH
        self._rival = self._towards_errors(lever.model_after(lever.idle.descent), self._drawn())[1]

    def _towards_errors(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """A swing keeps to one class, since Adam is slow to turn."""
        if self._rival is None or not self._swinging:
            return super()._towards_errors(model, batch)
        leads = leads_of(outputs_of(model, batch.x), batch.y)
        wins = torch.sigmoid(-leads / (SOFTNESS * leads.detach().abs().mean() + TINY))
        wins = (wins * (1 - F.one_hot(batch.y, leads.shape[1]))).mean(0)
        return unit(flat(derivative(-wins @ self._rival, model))), self._rival, leads.detach()
