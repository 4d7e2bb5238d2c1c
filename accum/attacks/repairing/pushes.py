"""The small moves of a round's step that a robust aggregator leaves to the malicious clients."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.crafting.vectors import unit, weight_vector
from accum.attacks.view import View
from accum.models.anatomy import batch_norms
from accum.models.gradients.basic import set_weights
from accum.models.reads import chosen

STYLES = ("near", "far", "along")


class Push(NamedTuple):
    sent: Tensor
    descent: Tensor
    """What the victim's optimiser then subtracts from the weights."""


class Pushes:
    """The ways in which the malicious clients can move one round's step."""

    def __init__(self, view: View, style: str) -> None:
        self._view, self._styles = view, STYLES if view.outnumbers else (style,)
        honest = honest_or_own(view)
        mean = honest.mean(0)
        self._distances = (honest - mean if len(honest) > 1 else honest).norm(dim=1).sort().values
        self._plain = view._aggregate_or_zero(mean)
        self.idle = Push(mean, view.learner.descent(self._plain))
        self.weights = weight_vector(view.model)
        self._model = copy.deepcopy(view.model)
        if batch_norms(self._model):  # the running statistics that this round will leave
            with torch.no_grad():
                self._model.train()(view.batch.x)
        self._model.eval()

    def model_after(self, descent: Tensor) -> nn.Module:
        """The model is in eval mode, and the next call changes it."""
        return set_weights(self._model, self.weights - descent)

    def push(self, slope: Tensor, styles: Iterable[str] = ()) -> Push:
        """Tries some updates, and picks the one whose step goes furthest down ``slope``. It passes
        over a huge one that the server lets through, which would leave no finite model."""
        view, best = self._view, self.idle
        for style in styles or self._styles:
            for sent in self._tries(style, unit(slope)):
                update = view._aggregate_or_zero(sent)
                found = Push(sent, view.learner.descent(update))
                checked = (update - self._plain).norm() < 1e3 * self._distances[-1]
                best = either(checked & ((found.descent - best.descent) @ slope > 0), found, best)
        return best

    def _tries(self, style: str, direction: Tensor) -> list[Tensor]:
        """``near`` passes a rule that drops outliers, ``far`` takes all that a bounding rule gives,
        and ``along`` keeps the trust of a rule that judges directions."""
        distances, mean = self._distances, self.idle.sent
        middle, wide = distances[len(distances) // 2], distances[-2:][0]
        if style == "near":
            return [mean + size * direction for size in (distances[0], middle, wide, 1.5 * wide)]
        if style == "far":
            return [mean + 1e5 * distances[-1] * direction]
        return [middle * (unit(self._plain) + direction)]


def either(flag: Tensor, if_true: Push, if_false: Push) -> Push:
    return Push(*(chosen(flag, *pair) for pair in zip(if_true, if_false, strict=True)))
