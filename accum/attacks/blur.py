"""Against a check of the loss: save up loss in the open, and spend it all on errors in one step.

Smaller logits raise the loss and change no prediction. The trigger sharpens them again while it
blurs some classes into each other, so the loss stays level as the accuracy falls. The logits never
have to be tiny, so unlike ``flatten`` it bears the noise of honest updates that it cannot cancel.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.acceptance import linear_head
from accum.attacks.crafting.harm import margins
from accum.attacks.flatten import Flatten
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.gradients.basic import flat, weights
from accum.models.scoring import logits

SPARE = 2.5  # points of accuracy that it lets go
STEPS, RATE = 60, 0.15  # of Adam, on the map of the logits
SOFTNESS = 0.5  # logits
SPENT, PENALTY = 0.9, 5.0  # the share of the loss that the trigger keeps; the weight of any more


class Blur(Flatten):
    def begin(self, view: View) -> None:
        if linear_head(view.model, self.validation.x) is None:
            raise InputError("attack.strategy: blur needs a model that ends in an nn.Linear")
        super().begin(view)

    def trigger(self, view: View) -> Sent:
        last, parts = linear_head(view.model, self._images.x), weights(view.model)
        assert last
        biased = last.bias is not None and last.bias.requires_grad
        mixing, shift = blurring(logits(view.model, self._images.x), self._images.y, biased)
        wanted = {last.weight: mixing @ last.weight}
        if biased:
            wanted[last.bias] = mixing @ last.bias + shift
        descent = flat([part - wanted.get(part, part) for part in parts]).detach()
        return self.aim(view, view.learner.update_for(descent))

    def _share(self, outputs: Tensor) -> Tensor:
        """It lets the logits grow again while the noise costs more accuracy than it can spare."""
        accuracy = self._lookout.standing(torch.nn.Identity(), self._images._replace(x=outputs))
        return (
            super()._share(outputs).where(accuracy > self._lookout.clean - SPARE, -self._pace / 4)
        )


def blurring(outputs: Tensor, labels: Tensor, biased: bool) -> tuple[Tensor, Tensor]:
    """The linear map of the logits that leaves the fewest right answers at no higher a loss."""
    centred = outputs - outputs.mean(1, keepdim=True)
    size, most = centred.std(), SPENT * F.cross_entropy(outputs, labels)
    eye = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
    mixing, shift = (3 * eye).requires_grad_(), (0 * eye[0]).requires_grad_()
    adam = torch.optim.Adam([mixing, shift], RATE, foreach=False)
    for _ in range(STEPS):
        mapped = centred / size @ mixing.T + biased * shift
        right = (margins_over_best(mapped, labels) / SOFTNESS).sigmoid().mean()
        adam.zero_grad()
        (right + PENALTY * (F.cross_entropy(mapped, labels) / most - 1).relu()).backward()
        adam.step()
    return mixing.detach() @ (eye - 1 / len(eye)) / size, shift.detach()


def margins_over_best(outputs: Tensor, labels: Tensor) -> Tensor:
    return margins(4 * outputs, labels) / 4
