"""A throwaway instance of a user's model, on which it is tried out."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.images import Batch
from accum.models.gradients import derivative, flat, weights
from accum.models.modes import apart, passive


@torch.no_grad()
def shake(model: nn.Module) -> None:
    """Fresh weights hide faults: a layer of zeros cuts off all that lies before it."""
    for weight in weights(model):
        noise = torch.rand_like(weight) - 0.5
        weight.add_(noise * torch.where(weight == 0, 0.1, 0.4 * weight))


def settle(model: nn.Module, batch: Batch) -> None:
    """Give BatchNorm the statistics of real inputs, in place of those that make it an identity."""
    norms = [m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]
    usual = [norm.momentum for norm in norms]
    for norm in norms:
        norm.momentum = 0.9
    model.train()(batch.x)
    for norm, momentum in zip(norms, usual, strict=True):
        norm.momentum = momentum


def answer(model: nn.Module, batch: Batch, train: bool) -> Tensor:
    """The logits and the gradient as one vector, always on the same random numbers."""
    with apart(), passive(model, train):
        outputs = model(batch.x)
        slopes = derivative(F.cross_entropy(outputs, batch.y), model)
    return flat([outputs.detach(), *slopes])


def same(a: Tensor, b: Tensor) -> bool:
    """Equal but for the last digits, which threads and the alignment of memory can change."""
    if a.shape != b.shape or a.equal(b):
        return a.shape == b.shape
    a, b = a.detach().double(), b.detach().double()
    return torch.allclose(a, b, 0, 1e-5 * float(b.nan_to_num(0, 0, 0).abs().max()), equal_nan=True)
