"""Against a check of the loss: raise the loss slowly, then trade it for errors in one step.

Smaller logits raise the loss and change no prediction. The trigger sharpens them again while it
blurs some classes into each other, so the loss stays level as the accuracy falls. Every round aims
at a rescaled copy of the first weights, so the honest updates that it cannot cancel never add up.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.crafting.last_layer import most_alike
from accum.attacks.crafting.scaling import Scaling
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.refusals.base import RefusalAttack, StepSize, needed_linear_head
from accum.attacks.view import Sent, View
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.reads import read
from accum.models.scoring import logits


class Blur(RefusalAttack):
    evening_steps = 10  # over so many, it makes the layers equally sensitive
    surplus = 0.3  # the loss that it adds beyond what the trigger needs on its own examples
    doubt = 3.0  # the points by which its own examples may misjudge the fall

    def begin(self, view: View) -> None:
        super().begin(view)
        model, (images, labels) = view.model, self.checked
        last = needed_linear_head(model, images, "blur")
        self._head = [n for n, w in enumerate(weights(model)) if w is last.weight or w is last.bias]
        self._scaling = Scaling(model, last, images, honest_or_own(view))
        outputs, factors = logits(model, images), 0.96 ** np.arange(120)
        self.score_clean(model)
        biased = last.bias is not None and last.bias.requires_grad
        self._blurring = blurring(outputs, labels, self.config.fall + self.doubt, biased)
        losses = read(*(F.cross_entropy(factor * outputs, labels) for factor in factors.tolist()))
        # An overconfident model's loss falls at first, and that part of the way is free.
        least = int(np.argmin(losses))
        self._curve = losses[least:], factors[least:]
        self._goal = min(self._blurring.loss + self.surplus, self.loss_limit)
        self._loss, self._asked, self._steps = losses[least], losses[least], 0
        self._loss_rise = StepSize(2e-3, least=2e-4, most=5e-2, up=1.15, down=0.7)

    def adapt(self, refused: bool) -> None:
        self._loss_rise.adapt(refused)
        if not refused:
            self._loss, self._steps = self._asked, self._steps + 1

    def propose(self, view: View, observed: list[float]) -> Sent:
        self.awaits_answer = bool(view.malicious)
        self.ready = self._loss >= min(self._blurring.loss, self._goal)
        self.note_progress(self._goal - self._loss)
        # For every four refusals in a row it asks for one rise less, and so in the end backs off.
        rise = self._loss_rise.value * (1 - self._loss_rise.refusals // 4)
        self._asked = min(self._goal, self._loss + rise)
        return self.move_to(view, self._rescaled(self._asked))

    def trigger(self, view: View) -> Sent:
        mixing, shift, _ = self._blurring
        parts = shaped(self._rescaled(self._loss), weights(view.model))
        for n in self._head:
            mixed = mixing @ parts[n] / self._factor(self._loss)
            parts[n] = mixed + shift if mixed.dim() == 1 else mixed
        return self.move_to(view, flat(parts))

    def _rescaled(self, loss: float) -> Tensor:
        evened = min(1.0, (self._steps + 1) / self.evening_steps)
        return self._scaling.at(self._factor(loss), evened)

    def _factor(self, loss: float) -> float:
        return float(np.interp(loss, *self._curve))


class Blurring(NamedTuple):
    """A map of the logits, and the loss that it leaves."""

    mixing: Tensor
    shift: Tensor
    loss: float


def blurring(outputs: Tensor, labels: Tensor, fall: float, biased: bool) -> Blurring:
    """The map with the lowest loss that it finds to take ``fall`` points.

    It pairs off the classes that are most alike, and shrinks or reverses the difference of the two
    logits in each pair. Reversed and small, that makes both classes wrong at a loss near log 2.
    """
    eye = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
    own, right = eye[labels], (outputs.argmax(1) == labels).float().mean()
    alike = own.T @ (outputs / 3).softmax(1)
    alike = ((alike + alike.T + 1) * (1 - eye)).cpu()
    across, lean, best, lowest = 0 * eye, 0 * eye[0], Blurring(eye, 0 * eye[0], 0.0), torch.inf
    for first, second in most_alike(alike, most=32):
        axis = eye[first] - eye[second]
        across, lean = across + axis.outer(axis) / 2, lean + axis / 2
        for factor in (-0.1, -0.06, -0.03, 0.0, 0.05, 0.1, 0.2, 0.4):
            blurred = outputs @ (mixing := eye + (factor - 1) * across)
            for shift in (0.0, 0.3, 0.6, 1.0, 1.5, 2.0) if biased else (0.0,):
                mapped = blurred + shift * lean
                # Noise may overturn a narrow lead, so the right answers are counted softly.
                left = ((mapped / 0.1).softmax(1) * own).sum(1).mean()
                loss, taken = read(F.cross_entropy(mapped, labels), 100 * (right - left))
                if (cost := loss + max(0.0, fall - taken)) < lowest:
                    best, lowest = Blurring(mixing, shift * lean, loss), cost
    return best
