"""Each client's update, one a row. A round's batch holds the clients' examples side by side."""

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from accum.data.dataset import Batch
from accum.models.gradients.basic import derivative, flat, gradient, training_loss, weights
from accum.models.learner import Learner

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
NORMS = (*BATCH_NORMS, nn.GroupNorm, nn.LayerNorm)


def coupled(model: nn.Module, batch: Batch, clients: int) -> Tensor:
    """The gradient of each client's loss, which BatchNorm ties to every other client's images."""
    losses = training_loss(model, model(batch.x), batch, mean=False).view(clients, -1).mean(1)
    parameters = weights(model)
    rows = losses.new_empty(clients, sum(parameter.numel() for parameter in parameters))
    for row, loss in zip(rows, losses, strict=True):
        found = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        row.copy_(flat(found))
    return rows


def synchronised(model: nn.Module, batch: Batch, clients: int) -> Tensor:
    """An estimate of ``coupled`` with the same mean, in two backward passes for any number of
    clients. Without BatchNorm it is exact. A model must allow ``FastPath.BY_LAYER`` for it.

    BatchNorm's backward pass takes two sums over the batch, and here each client takes them over
    its own images. Sharing them, as ``nn.SyncBatchNorm`` does, would put every client's error into
    each row, and that biases a median enough to wreck clean training.
    """
    calls: list[tuple[Any, Tensor, Tensor]] = []
    split = [clients]

    def record(layer: Any, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        x = inputs[0].detach()
        if isinstance(layer, BATCH_NORMS) and (layer.training or layer.running_mean is None):
            x, _, inverse = torch.native_batch_norm(x, None, None, None, None, True, 0.0, layer.eps)
            output = _OwnSums.apply(output, inputs[0], x, layer.weight.detach() * inverse, split)
        elif isinstance(layer, NORMS):
            x = _normalised(layer, x)
        calls.append((layer, x, output))
        return output.clone()  # the next layer may work in place

    with ExitStack() as hooks:
        for layer in _layers(model):
            hooks.enter_context(layer.register_forward_hook(record))
        loss = training_loss(model, model(batch.x), batch)
    outputs = [output for *_, output in calls]
    slopes = torch.autograd.grad(loss * clients, outputs, retain_graph=True, materialize_grads=True)
    parts = {weight: loss.new_zeros(clients, weight.numel()) for weight in weights(model)}
    for (layer, x, _), slope in zip(calls, slopes, strict=True):
        if layer.weight in parts:
            parts[layer.weight] += _of_weight(layer, x, slope, clients).flatten(1)
        if layer.bias in parts:
            parts[layer.bias] += _of_bias(layer, slope, clients)
    rows = torch.cat(list(parts.values()), 1)
    split.clear()
    return rows.add_(flat(derivative(loss, model)) - rows.mean(0))


class _OwnSums(torch.autograd.Function):
    """Passes BatchNorm's output on. While ``split`` holds the number of clients, the gradient
    goes round the layer by each client's own sums; once it is empty, through the layer."""

    @staticmethod
    def forward(
        ctx: Any, output: Tensor, x: Tensor, normalised: Tensor, gain: Tensor, split: list[int]
    ) -> Tensor:
        ctx.normalised, ctx.gain, ctx.split = normalised, gain, split
        return output.view_as(output)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Any:
        if not ctx.split:
            return slope, None, None, None, None
        shape = (ctx.split[0], len(slope) // ctx.split[0], slope.shape[1], -1)
        own, normalised = slope.reshape(shape), ctx.normalised.reshape(shape)
        shift, tilt = (t.mean((1, 3), keepdim=True) for t in (own, own * normalised))
        through = (own - shift).addcmul_(normalised, tilt, value=-1).mul_(ctx.gain[:, None])
        return None, through.view(slope.shape), None, None, None


def trained_locally(model: nn.Module, batches: Sequence[Batch], clients: int, lr: float) -> Tensor:
    """Each client takes a plain SGD step on its part of each batch, alone, and its row is the sum
    of those gradients. The model's buffers become the mean of the clients', as in FedAvg."""
    local, start = Learner(copy.deepcopy(model), lr, 0.0), _tensors(model)
    size, rows = batches[0].size // clients, []
    buffers = [torch.zeros_like(buffer, dtype=torch.float64) for buffer in model.buffers()]
    for first in range(0, clients * size, size):
        with torch.no_grad():
            torch._foreach_copy_(_tensors(local.model), start)
        found: list[Tensor] = []
        for batch in batches:
            if found:
                local.step(found[-1])
            found.append(flat(gradient(local.model, batch.part(slice(first, first + size)))))
        rows.append(torch.stack(found).sum(0))
        for total, buffer in zip(buffers, local.model.buffers(), strict=True):
            total += buffer
    for total, buffer in zip(buffers, model.buffers(), strict=True):
        buffer.copy_(total / clients)
    return torch.stack(rows)


def _tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


def _layers(model: nn.Module) -> list[nn.Module]:
    kinds = (nn.Conv2d, nn.Linear, *NORMS)
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, kinds) and any(p.requires_grad for p in layer.parameters(False))
    ]


def _of_weight(layer: Any, x: Tensor, slope: Tensor, clients: int) -> Tensor:
    """``x`` is what the weight multiplies: the input, normalised if the layer does that."""
    if isinstance(layer, nn.Linear):
        x, slope = (t.reshape(clients, -1, t.shape[-1]) for t in (x, slope))
        return slope.mT @ x
    if isinstance(layer, nn.Conv2d):
        # With the clients side by side in the channels, each is a group of one convolution.
        x, slope = (t.unflatten(0, (clients, -1)).transpose(0, 1).flatten(1, 2) for t in (x, slope))
        filters, *rest = layer.weight.shape
        geometry = layer.stride, layer.padding, layer.dilation, layer.groups * clients
        return conv2d_weight(x, (clients * filters, *rest), slope, *geometry).reshape(clients, -1)
    return _of_bias(layer, slope * x, clients)


def _normalised(layer: Any, x: Tensor) -> Tensor:
    if isinstance(layer, nn.LayerNorm):
        return F.layer_norm(x, layer.normalized_shape, eps=layer.eps)
    if isinstance(layer, nn.GroupNorm):
        return F.group_norm(x, layer.num_groups, eps=layer.eps)
    return F.batch_norm(x, layer.running_mean, layer.running_var, eps=layer.eps)


def _of_bias(layer: Any, slope: Tensor, clients: int) -> Tensor:
    if isinstance(layer, nn.Linear | nn.LayerNorm):
        width = slope.shape[-1] if isinstance(layer, nn.Linear) else layer.weight.numel()
        return slope.reshape(clients, -1, width).sum(1)
    return slope.reshape(clients, len(slope) // clients, slope.shape[1], -1).sum((1, 3))
