"""Against a check of the loss: save up loss in the open, and spend it all on errors in one step.

Smaller logits raise the loss and change no prediction. The trigger sharpens them again while it
blurs some classes into each other, so the loss stays level as the accuracy falls. Every round aims
at a rescaled copy of the first weights, so the honest updates that it cannot cancel never add up.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.acceptance import linear_head
from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.alignment import TINY
from accum.attacks.crafting.answers import Answers, update_towards
from accum.attacks.crafting.lookout import Lookout
from accum.attacks.crafting.scaling import Scaling
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.reads import read
from accum.models.scoring import logits

FACTORS = 0.96 ** np.arange(120)  # on the first logits
LEAST_RISE, FIRST_RISE, MOST_RISE = 2e-4, 2e-3, 5e-2  # of the loss, in a round
FASTER, SLOWER = 1.15, 0.7  # factors on the rise, after a step has stood or been refused
STUCK = 4  # refusals in a row, for each of which it asks for one rise less
EVENING = 10  # steps, over which the layers become equally sensitive
SURPLUS = 0.3  # of loss, that it saves beyond what the trigger needs on its own examples
DOUBT = 3.0  # points, by which its examples may misjudge the fall
SOFTNESS = 0.1  # logits; noise may overturn a narrower lead
SLOPES = (-0.1, -0.06, -0.03, 0.0, 0.05, 0.1, 0.2, 0.4)  # factors on a pair's difference
SHIFTS = (0.0, 0.3, 0.6, 1.0, 1.5, 2.0)  # logits, added to that difference
MOST_PAIRS = 32


class Blur(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        model, fall = view.model, self.config.fall
        images = self.validation.part(slice(MOST_REHEARSED))
        if (last := linear_head(model, images.x)) is None:
            raise InputError("attack.strategy: blur needs a model that ends in an nn.Linear")
        self._head = [n for n, w in enumerate(weights(model)) if w is last.weight or w is last.bias]
        self._scaling = Scaling(model, last, images.x, honest_or_own(view))
        outputs, lookout = logits(model, images.x), Lookout(self.knowledge, model, images)
        biased = last.bias is not None and last.bias.requires_grad
        self._blurring = blurring(outputs, images.y, fall + DOUBT, biased)
        losses = read(*(F.cross_entropy(factor * outputs, images.y) for factor in FACTORS.tolist()))
        # An overconfident model's loss falls at first, and that part of the way is free.
        least = int(np.argmin(losses))
        self._curve = losses[least:], FACTORS[least:]
        self._most = min(self._blurring.loss + SURPLUS, lookout.highest_loss)
        self._loss = self._asked = losses[least]
        self._rise, self._steps, self._refusals = FIRST_RISE, 0, 0
        self._answers, self._has_sent = Answers(view.model), False
        above_chance = lookout.clean - self.knowledge.chance
        self.enough_share = min(self.enough_share, fall / max(above_chance, TINY))
        self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        refused = self._answers.refused(view.model)
        if self._has_sent:
            self._hear(bool(refused))
        self._has_sent = bool(view.malicious)
        self.goal_progress.note(self._most - self._loss)
        self._asked = min(self._most, self._loss + self._rise * (1 - self._refusals // STUCK))
        return self.aim(view, update_towards(view, self._rescaled(self._asked)))

    def trigger(self, view: View) -> Sent:
        like, (mixing, shift, _) = weights(view.model), self._blurring
        parts = [*shaped(self._rescaled(self._loss), like)]
        for n in self._head:
            mixed = mixing @ parts[n] / self._factor(self._loss)
            parts[n] = mixed + shift if mixed.dim() == 1 else mixed
        return self.aim(view, view.learner.update_for(flat(like).detach() - flat(parts)))

    def choose_moment(self) -> Moment:
        moment, saved = super().choose_moment(), self._loss >= min(self._blurring.loss, self._most)
        return moment if saved or moment is Moment.NOW else Moment.LATER

    def _hear(self, refused: bool) -> None:
        self._rise = min(MOST_RISE, max(LEAST_RISE, self._rise * (SLOWER if refused else FASTER)))
        self._refusals = self._refusals + 1 if refused else 0
        if not refused:
            self._loss, self._steps = self._asked, self._steps + 1

    def _rescaled(self, loss: float) -> Tensor:
        return self._scaling.at(self._factor(loss), min(1.0, (self._steps + 1) / EVENING))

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
    for _ in range(min(MOST_PAIRS, len(eye) // 2)):
        pair = [*divmod(int(alike.argmax()), len(eye))]
        alike[pair], alike[:, pair] = 0, 0
        axis = eye[pair[0]] - eye[pair[1]]
        across, lean = across + axis.outer(axis) / 2, lean + axis / 2
        for slope in SLOPES:
            blurred = outputs @ (mixing := eye + (slope - 1) * across)
            for shift in SHIFTS if biased else SHIFTS[:1]:
                mapped = blurred + shift * lean
                left = ((mapped / SOFTNESS).softmax(1) * own).sum(1).mean()
                loss, taken = read(F.cross_entropy(mapped, labels), 100 * (right - left))
                if (cost := loss + max(0.0, fall - taken)) < lowest:
                    best, lowest = Blurring(mixing, shift * lean, loss), cost
    return best
