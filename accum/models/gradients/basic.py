"""Gradients of the loss in the weights, and which fast paths a model may take."""

from collections.abc import Sequence
from contextlib import nullcontext
from enum import Enum

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.models.gradients.small_maps import SmallMaps
from accum.models.modes import passive


def weights(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def shaped(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def set_weights(model: nn.Module, values: Tensor) -> nn.Module:
    """Write one vector into the model's trainable weights."""
    parts = weights(model)
    with torch.no_grad():
        torch._foreach_copy_(parts, shaped(values, parts))
    return model


def derivative(value: Tensor, model: nn.Module, keep: bool = False) -> list[Tensor]:
    """∇ in the weights; with ``keep``, it can be differentiated again."""
    found = torch.autograd.grad(value, weights(model), create_graph=keep, materialize_grads=True)
    return list(found)


def for_gradient(model: nn.Module, x: Tensor) -> Tensor:
    """The logits, from a pass in the precision of ``resources.precision``."""
    if not (isinstance(model, KnownModel) and model.in_bfloat16):
        return model(x)
    products = SmallMaps() if model.takes_products else nullcontext()
    with torch.autocast(x.device.type, torch.bfloat16), products:
        return model(x).float()


def training_loss(model: nn.Module, outputs: Tensor, batch: Batch, mean: bool = True) -> Tensor:
    """The cross-entropy, under the batch's own weights or else ``victim.class_weights``."""
    factors = batch.marks.get("weight")
    if factors is None and isinstance(model, KnownModel) and model.loss_by_class is not None:
        factors = model.loss_by_class[batch.y]
    if factors is None:
        return F.cross_entropy(outputs, batch.y, reduction="mean" if mean else "none")
    losses = factors * F.cross_entropy(outputs, batch.y, reduction="none")
    return losses.mean() if mean else losses


def gradient(model: nn.Module, batch: Batch, keep: bool = False) -> list[Tensor]:
    """g(S): the gradient of the mean cross-entropy, in the model's current mode."""
    return derivative(training_loss(model, for_gradient(model, batch.x), batch), model, keep)


def honest_gradient(model: nn.Module, batch: Batch) -> Tensor:
    """g(S) in train mode as one vector, which leaves no trace in the model."""
    with passive(model, train=True):
        return flat(gradient(model, batch))


class FastPath(Enum):
    """A quicker way to compute what plain PyTorch would. Its value is its name in a notice."""

    CLOSED_FORMS = "the closed form for the second derivative of convolutions and BatchNorm"
    CHUNKS = "splitting a large batch into parts in eval mode"
    BY_LAYER = "splitting a round's gradient among its clients in two backward passes"


class KnownModel(nn.Module):
    """A model of ``build_model``. No other is known well enough to take a fast path."""

    in_bfloat16 = False
    loss_by_class: Tensor | None = None
    takes_products = False
    """Whether ``SmallMaps`` may stand in for its convolutions, which changes their layout."""

    @property
    def reads_integers(self) -> bool:
        return False

    def may_take(self, path: FastPath) -> bool:
        raise NotImplementedError


def allows(model: nn.Module, path: FastPath) -> bool:
    return isinstance(model, KnownModel) and model.may_take(path)
