"""The baseline: a round as a careful researcher would write it in plain PyTorch.

It uses double backward and computes nothing twice. Time it in each of ``FORMATS`` and take the
faster, since that depends on the model, the work and the processor.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum import Batch

Tensors = list[Tensor]
FORMATS = {"contiguous": torch.contiguous_format, "channels_last": torch.channels_last}


def laid_out(batch: Batch, layout: torch.memory_format) -> Batch:
    return Batch(batch.x.to(memory_format=layout), batch.y)


def grad(model: nn.Module, batch: Batch, graph: bool = False) -> Tensors:
    loss = F.cross_entropy(model(batch.x), batch.y)
    return list(torch.autograd.grad(loss, list(model.parameters()), create_graph=graph))


def unit(tensors: Tensors) -> Tensors:
    return [tensor / tensor.norm() for tensor in tensors]


def dot(a: Tensors, b: Tensors) -> Tensor:
    return torch.stack([(x * y).sum() for x, y in zip(a, b, strict=True)]).sum()


def pgd(model: nn.Module, batch: Batch, target: Tensors, epsilon: float, steps: int) -> Batch:
    x = batch.x
    for _ in range(steps):
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(dot(unit(grad(model, Batch(x, batch.y), True)), target), x)
        x = x.detach() + 2 * epsilon / steps * slope.sign()
        x = x.clamp(batch.x - epsilon, batch.x + epsilon).clamp(0, 1)
    return Batch(x, batch.y)


def step(model: nn.Module, update: Tensors, lr: float) -> None:
    for parameter, part in zip(model.parameters(), update, strict=True):
        parameter.grad = part
    torch.optim.SGD(model.parameters(), lr, momentum=0.9).step()


def online_round(
    model: nn.Module,
    stream: Batch,
    trigger: Batch,
    validation: Batch,
    epsilon: float,
    steps: int,
    lr: float,
) -> None:
    model.eval()
    wanted = unit(grad(model, validation, True))
    trigger = pgd(model, trigger, [-tensor.detach() for tensor in wanted], epsilon, steps)
    alignment = dot(unit(grad(model, trigger, True)), wanted)
    priming = unit(list(torch.autograd.grad(alignment, list(model.parameters()))))
    target = [a + b for a, b in zip(unit(grad(model, stream)), priming, strict=True)]
    poisoned = pgd(model, stream, target, epsilon, steps)
    step(model, grad(model.train(), poisoned), lr)


def federated_round(
    model: nn.Module, stream: Batch, trigger: Batch, validation: Batch, lambda_: float, lr: float
) -> None:
    model.train()
    statistics = {name: buffer.clone() for name, buffer in model.named_buffers()}
    a, b = (
        torch.cat([g.flatten() for g in grad(model, batch, True)])
        for batch in (trigger, validation)
    )
    cosine = a @ b / (a.norm() * b.norm())
    update = list(torch.autograd.grad(lambda_ * cosine, list(model.parameters())))
    with torch.no_grad():  # BatchNorm follows the honest stream, not the attacker's passes
        model.load_state_dict(statistics, strict=False)
        model(stream.x)
    step(model, update, lr)


def accuracy(model: nn.Module, images: Batch, size: int = 100) -> float:
    model.eval()
    with torch.no_grad():
        predicted = torch.cat([model(x).argmax(1) for x in images.x.split(size)])
    return 100 * int((predicted == images.y).sum()) / images.size
