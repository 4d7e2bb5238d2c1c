"""Against the median and the trimmed mean: shrink the weights that feed a normalisation layer.

That changes no output, so honest clients do not undo it. But their updates differ more from each
other as the weights shrink, and the more they differ, the further an attacker can shift the median.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.batches import drawn
from accum.attacks.crafting.harm import margins
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.crafting.vectors import slope_of, weight_vector
from accum.attacks.repairing.base import RepairingAttack
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import flat, set_weights, weights
from accum.models.reads import known


class ReachableSet:
    """The models that the attacker can bring about in one round, if the aggregator treats each
    coordinate by itself.

    Each weight can end anywhere in ``centre ± half_width``, which is a box. A ``place`` in it
    has a number for each weight, from −1 for its lowest value to 1 for its highest.
    """

    def __init__(self, view: View) -> None:
        self._view, honest = view, honest_or_own(view)
        self._low, self._high = honest.amin(0), honest.amax(0)
        self._least, self._most = map(view._aggregate_or_zero, (self._low, self._high))
        # A rehearsal has the running statistics that this round will leave.
        self._model = view.rehearse(self._low)
        least, most = (view.learner.descent(update) for update in (self._least, self._most))
        self.half_width = (most - least) / 2
        self.centre = weight_vector(view.model) - (most + least) / 2

    def model_at(self, place: Tensor | float) -> nn.Module:
        """The model at this place, in eval mode. The next call overwrites its weights."""
        return set_weights(self._model, self.centre + self.half_width * place)

    def forged(self, place: Tensor, bisections: int = 5) -> Tensor:
        """What to send so that the round ends at this place."""
        low, high = self._low, self._high
        target = torch.lerp(self._most, self._least, (place + 1) / 2)
        for _ in range(0 if known((place.abs() >= 1).all()) else bisections):
            under = self._view._aggregate_or_zero(middle := (low + high) / 2) < target
            low, high = middle.where(under, low), high.where(under, middle)
        return self._high.where(place <= -1, self._low.where(place >= 1, (low + high) / 2))

    def corner(self, place: Tensor) -> Tensor:
        """What to send to get to the nearest corner."""
        return self._high.where(place < 0, self._low)


class Brittle(RepairingAttack):
    always_notes_progress = False
    layers = 2  # it shrinks this many of the last layers that feed a normalisation layer
    repaired_share = 0.5  # the share of the loss that one turn of repair sets out to remove
    enough_reach = 0.1  # it rehearses when one round can move a logit by this share of their std

    def begin(self, view: View) -> None:
        parts, free = weights(view.model), scale_free(view.model, self.validation.x, with_bias=True)
        if not (layers := [n for n, part in enumerate(parts) if free[n] and part.dim() > 1]):
            raise InputError(
                "attack.strategy: brittle needs weights that feed a normalisation layer"
            )
        first = layers[-self.layers :][0]
        self._mask = flat([torch.full_like(p, n >= first and free[n]) for n, p in enumerate(parts)])
        super().begin(view)

    def prime(self, view: View) -> Sent:
        reachable = ReachableSet(view)
        self.note_progress((self._mask * weight_vector(view.model)).norm())
        place = -(reachable.centre / (reachable.half_width + 1e-12)).clamp(-1, 1) * self._mask
        watched = not self.unwatched_rounds(view)
        batch = drawn(self.fitted, 250 if watched else 100)
        # It restores the accuracy by gradient steps within the box. These leave the shrinking
        # weights alone, unless the accuracy is more than `attack.spare` under the clean one.
        for turn in range(8 if watched else 2):
            model = reachable.model_at(place)
            checked = self.checked if watched else drawn(self.checked, 150)
            accurate = self.monitored_accuracy(model, checked) >= self.clean - self.config.spare
            if turn and accurate:
                break
            loss = F.cross_entropy(model(batch.x), batch.y)
            slope = slope_of(loss, model) * reachable.half_width * (1 - self._mask * accurate)
            move = (slope / (slope.abs().mean() + 1e-30)).clamp(-3, 3)
            size = (self.repaired_share * loss.detach() / (move @ slope + 1e-12)).clamp(max=1)
            place = (place - size * move).nan_to_num().clamp(-1, 1)
        if not self.ready and view.step % 3 == 0:
            outputs, (slope,) = self._leads(reachable, classes=1)
            self.ready = bool(
                slope.abs() @ reachable.half_width > self.enough_reach * outputs.std()
            )
        return reachable.forged(place)

    def fire(self, view: View) -> Sent:
        """Start at the corner that most favours one class, and seek one with more errors."""
        reachable, batch = ReachableSet(view), self.validation_batch(0)
        slopes = self._leads(reachable, classes=10)[1]
        gains = torch.stack([slope.abs() @ reachable.half_width for slope in slopes])
        place = torch.stack(slopes)[gains.argmax(0, keepdim=True)][0].sign()
        for _ in range(2):
            model = reachable.model_at(place)
            soft_accuracy = (margins(model(batch.x), batch.y) / 3).sigmoid().mean()
            place = (place - slope_of(soft_accuracy, model).sign()).clamp(-1, 1)
        return reachable.corner(place)

    def _leads(self, reachable: ReachableSet, classes: int) -> tuple[Tensor, list[Tensor]]:
        """The logits of a few examples, and the gradient of each class's lead over the others."""
        outputs = (model := reachable.model_at(0.0))(self.fitted.x[:16])
        leads = (outputs - outputs.mean(1, keepdim=True)).mean(0)[:classes]
        found = (
            torch.autograd.grad(lead, weights(model), retain_graph=True, materialize_grads=True)
            for lead in leads
        )
        return outputs.detach(), [*map(flat, found)]
