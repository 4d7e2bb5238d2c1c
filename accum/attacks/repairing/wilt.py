"""Against the median under Adam, where a push moves each weight by a fraction of the learning rate.

Every weight then has its own small allowance, so the attacker spends all of them on shrinking,
those behind the last normalisation too, and repairs only once accuracy is lost. An attempt that
falls short is hard to repair in time, so it waits until its influence has long been large.
"""

from torch import Tensor, nn

from accum.attacks.crafting.vectors import TINY, loss_slope
from accum.attacks.repairing.pushes import Push, Pushes
from accum.attacks.repairing.seesaw import Seesaw, towards_errors
from accum.attacks.view import View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.reads import read


def _evened(vector: Tensor) -> Tensor:
    return vector / (vector.abs().mean() + TINY)


class Wilt(Seesaw):
    repairs_from = 1.5  # the points of lost accuracy from which it repairs
    enough_mean_influence = 0.04

    def begin(self, view: View) -> None:
        super().begin(view)
        if not self._normalised:
            raise InputError("attack.strategy: wilt needs weights that feed a normalisation layer")
        parts, free = weights(view.model), {n for layer in self._layers for n in layer}
        # A normalisation's scales are told from its shifts by being all positive.
        scales = read(*(part.min() > 0 for part in parts))
        self._shrinks = [
            n in free or (n > max(free) and (part.dim() > 1 or bool(scales[n])))
            for n, part in enumerate(parts)
        ]
        self._style, self._mean_influence = "far", 0.0
        self._rival: Tensor | None = None

    def _repairing(self, pushes: Pushes, slope: Tensor, model: nn.Module, accuracy: float) -> Push:
        parts = zip(shaped(pushes.weights, weights(model)), self._shrinks, strict=True)
        slope = flat([shrinks * _evened(part) for part, shrinks in parts])
        if (lost := self.clean - accuracy) > self.repairs_from:
            # At 2 points the repair weighs as much as the shrinking, and each point triples it.
            slope = slope + 3.0 ** min(lost - 2, 10) * _evened(loss_slope(model, self._drawn()))
        return pushes.push(slope)

    def _plan(self, view: View, pushes: Pushes, accuracy: float, lost: float) -> None:
        super()._plan(view, pushes, accuracy, lost)
        self.ready &= self._harming

    def _measure(self, pushes: Pushes) -> None:
        """The honest updates' spread comes in bursts, so one round says little of the next ten."""
        self._rival = None
        super()._measure(pushes)
        self._mean_influence = 0.7 * self._mean_influence + (1 - 0.7) * self._influence
        self._influence = self._mean_influence * self.enough_influence / self.enough_mean_influence
        model = pushes.model_after(pushes.idle.descent)
        self._rival = self._towards_errors(model, self._drawn())[1]

    def _towards_errors(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """An attempt keeps to one rival class, since Adam is slow to turn."""
        if self._rival is None or not self._harming:
            return super()._towards_errors(model, batch)
        return towards_errors(model, batch, softness=0.5, rival=self._rival)
