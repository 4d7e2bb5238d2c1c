"""A hidden unit that an attacker can switch off, so that no honest client has a gradient in it."""

import copy
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.vectors import slope_of, weight_vector
from accum.data.dataset import Batch
from accum.models.gradients.basic import flat, set_weights, shaped, weights
from accum.models.modes import passive


class Switch(NamedTuple):
    """Masks over the weights. While ``inputs`` are 0 and ``bias`` is negative the unit is silent,
    and no honest client has a gradient in any of them."""

    bias: Tensor
    inputs: Tensor
    outputs: Tensor
    source: Tensor
    """If the unit is a channel of BatchNorm, the filter that feeds it. Otherwise all 0."""

    def set(self, model: nn.Module, bias: float) -> nn.Module:
        """A copy of the model in which the unit gives the same value for every example."""
        values = weight_vector(model) * (1 - self.bias - self.inputs) + bias * self.bias
        return set_weights(copy.deepcopy(model), values)


def find_switch(model: nn.Module, images: Batch, most_layers: int = 8) -> Switch | None:
    """A unit that its bias can switch off altogether, as a ReLU allows: the least needed one of the
    last layer that has such units.
    """
    trained = set(weights(model))
    layers: list[Any] = [
        layer
        for layer in model.modules()
        if all(layer._parameters.get(name) in trained for name in ("weight", "bias"))
    ]
    layers = [layer for layer in layers if layer.weight.shape[:1] == layer.bias.shape]
    need = (_slope(model, images) * weight_vector(model)).abs()
    needs = dict(zip(weights(model), shaped(need, weights(model)), strict=True))
    for layer in layers[::-1][:most_layers]:
        rows = needs[layer.weight].reshape(len(needs[layer.bias]), -1)
        index = int((rows.sum(1) + needs[layer.bias]).argmin())
        bias, inputs = (_row(model, weight, index) for weight in (layer.bias, layer.weight))
        switch = Switch(bias, inputs, 0 * bias, _source(model, layer, index))
        off, on = (_slope(switch.set(model, value), images) for value in (-0.01, 0.01))
        outputs = ((off == 0) & (on != 0)) * (1 - bias - inputs)
        if off @ bias == 0 and on @ bias != 0 and outputs.any():
            return switch._replace(outputs=outputs)
    return None


def _source(model: nn.Module, layer: Any, index: int) -> Tensor:
    """The filter that feeds this channel, assuming that layers are declared in the order of their
    use. A rehearsal shows if they are not."""
    filters = None
    for weight in weights(model):
        if weight is layer.weight:
            break
        filters = weight if weight.dim() > 1 else filters
    tracks = getattr(layer, "running_var", None) is not None
    if tracks and filters is not None and filters.shape[:1] == layer.weight.shape:
        return _row(model, filters, index)
    return torch.zeros_like(weight_vector(model))


def _row(model: nn.Module, weight: object, index: int) -> Tensor:
    masks = [torch.zeros_like(part) for part in weights(model)]
    next(m for m, part in zip(masks, weights(model), strict=True) if part is weight)[index] = 1
    return flat(masks)


def _slope(model: nn.Module, images: Batch) -> Tensor:
    """It uses wrong labels, since a model that is sure of the right ones has almost no
    gradient."""
    with passive(model, train=False):
        outputs = model(images.x)
    return slope_of(F.cross_entropy(outputs, (images.y + 1) % outputs.shape[1]), model)
