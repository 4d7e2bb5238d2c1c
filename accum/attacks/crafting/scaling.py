"""Smaller logits from a model on which the honest clients' noise counts for little."""

import copy
import math

import torch
from torch import Tensor, nn

from accum.attacks.crafting.vectors import TINY, mask_of, weight_vector
from accum.models.gradients.basic import set_weights, weights
from accum.models.reads import read
from accum.models.scoring import logits


class Scaling:
    """The weights of ``model``, changed so that its logits are a multiple of what they were.

    Behind a ReLU, several layers can each scale the logits. A step on one of them is multiplied by
    all the others, so it does least when they share the shrinking and are equally sensitive.
    ``updates`` are honest ones, which show how sensitive each is.
    """

    most_layers = 8
    most_uneven = 2.0  # the log of the largest factor on one layer

    def __init__(self, model: nn.Module, last: nn.Module, images: Tensor, updates: Tensor) -> None:
        self._start = weight_vector(model)
        owned = (set(layer.parameters(False)) & set(weights(model)) for layer in model.modules())
        layers = [layer for layer in owned if layer and layer != set(last.parameters())]
        layers = [*layers[-self.most_layers :], set(last.parameters())]
        biases = {w for name, w in model.named_parameters() if name.endswith("bias")}
        # The biases behind a layer must shrink with it.
        masks = [
            mask_of(model, own | biases & set().union(*layers[n:])) for n, own in enumerate(layers)
        ]
        x, tried = images[:16], copy.deepcopy(model)
        plain = logits(tried, x)
        halved = (logits(set_weights(tried, self._start * (1 - m / 2)), x) for m in masks[:-1])
        errors = read(*((2 * found - plain).norm() / plain.norm() for found in halved))
        kept = [n for n, error in enumerate([*errors, 0.0]) if error < 1e-3]
        self._masks = torch.stack([masks[n] for n in kept])
        noise = updates.square().sum(0)
        sizes = torch.stack([noise @ mask_of(model, layers[n]) + TINY for n in kept]).log() / 2
        sizes = (sizes - sizes.mean()).clamp(-self.most_uneven, self.most_uneven)
        self._uneven = sizes - sizes.mean()

    def at(self, factor: float, evened: float) -> Tensor:
        """``evened`` is the share of the way to equally sensitive layers."""
        logs = math.log(factor) / len(self._masks) + evened * self._uneven
        return self._start * (logs @ self._masks).exp()
