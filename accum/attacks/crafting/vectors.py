"""A model's weights and gradients as single vectors."""

from collections.abc import Container

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.gradients.basic import derivative, flat, weights

TINY = 1e-30


def unit(tensor: Tensor) -> Tensor:
    """A zero tensor stays zero, with a finite derivative."""
    return tensor * tensor.square().sum().clamp_min(TINY).rsqrt()


def weight_vector(model: nn.Module) -> Tensor:
    return flat(weights(model)).detach()


def mask_of(model: nn.Module, members: Container[Tensor]) -> Tensor:
    """It is 1 for the weights of these tensors, and 0 for all others."""
    return flat([torch.full_like(part, part in members) for part in weights(model)])


def slope_of(value: Tensor, model: nn.Module) -> Tensor:
    """The gradient of ``value`` in the weights."""
    return flat(derivative(value, model))


def loss_slope(model: nn.Module, batch: Batch, smoothing: float = 0.0) -> Tensor:
    loss = F.cross_entropy(model(batch.x), batch.y, label_smoothing=smoothing)
    return slope_of(loss, model)
