"""Smaller logits from a model on which the honest clients' noise counts for little."""

import copy
import math

import torch
from torch import Tensor, nn

from accum.attacks.crafting.alignment import TINY
from accum.models.gradients.basic import flat, set_weights, weights
from accum.models.reads import read
from accum.models.scoring import logits

MOST_LAYERS, EXAMPLES = 8, 16
MOST_UNEVEN = 2.0  # the log of a factor on one layer


class Scaling:
    """The weights of ``model``, changed so that its logits are a multiple of what they were.

    Behind a ReLU, several layers can each scale the logits. A step on one of them is multiplied by
    all the others, so it does least when they share the shrinking and are equally sensitive.
    ``updates`` are honest ones, which show how sensitive each is.
    """

    def __init__(self, model: nn.Module, last: nn.Module, images: Tensor, updates: Tensor) -> None:
        parts = weights(model)
        self._start = flat(parts).detach()
        owned = (set(layer.parameters(False)) & set(parts) for layer in model.modules())
        layers = [layer for layer in owned if layer and layer != set(last.parameters())]
        layers = [*layers[-MOST_LAYERS:], set(last.parameters())]
        biases = {w for name, w in model.named_parameters() if name.endswith("bias")}

        def mask(members: set[nn.Parameter]) -> Tensor:
            return flat([torch.full_like(part, part in members) for part in parts])

        # The biases behind a layer must shrink with it.
        masks = [mask(own | biases & set().union(*layers[n:])) for n, own in enumerate(layers)]
        x, twin = images[:EXAMPLES], copy.deepcopy(model)
        plain = logits(twin, x)
        halved = (logits(set_weights(twin, self._start * (1 - m / 2)), x) for m in masks[:-1])
        errors = read(*((2 * found - plain).norm() / plain.norm() for found in halved))
        kept = [n for n, error in enumerate([*errors, 0.0]) if error < 1e-3]
        self._masks = torch.stack([masks[n] for n in kept])
        noise = updates.square().sum(0)
        sizes = torch.stack([noise @ mask(layers[n]) + TINY for n in kept]).log() / 2
        sizes = (sizes - sizes.mean()).clamp(-MOST_UNEVEN, MOST_UNEVEN)
        self._uneven = sizes - sizes.mean()

    def at(self, factor: float, evened: float) -> Tensor:
        """``evened`` is the share of the way to equally sensitive layers."""
        logs = math.log(factor) / len(self._masks) + evened * self._uneven
        return self._start * (logs @ self._masks).exp()
