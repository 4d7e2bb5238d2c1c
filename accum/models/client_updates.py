"""Each client's update, one a row. A round's batch holds the clients' examples side by side."""

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from accum.data.images import Batch
from accum.models.fast_paths import FastPath, allows
from accum.models.gradients import flat, gradient, weights
from accum.models.learner import Learner
from accum.models.modes import passive

NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.GroupNorm)


def coupled(model: nn.Module, batch: Batch, clients: int) -> Tensor:
    """The gradient of each client's loss, which BatchNorm ties to every other client's images."""
    losses = F.cross_entropy(model(batch.x), batch.y, reduction="none").view(clients, -1).mean(1)
    parameters = weights(model)
    rows = losses.new_empty(clients, sum(parameter.numel() for parameter in parameters))
    for row, loss in zip(rows, losses, strict=True):
        found = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
        row.copy_(flat(found))
    return rows


def synchronised(model: nn.Module, batch: Batch, clients: int) -> Tensor:
    """What each device holds under ``nn.SyncBatchNorm``: the part of the round's gradient that
    flows through its own images. It takes one backward pass. See ``splits_by_layer``."""
    calls: list[tuple[Any, Tensor, Tensor]] = []

    def record(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        calls.append((layer, inputs[0].detach(), output))
        return output.clone()  # the next layer may work in place

    with ExitStack() as hooks:
        for layer in _layers(model):
            hooks.enter_context(layer.register_forward_hook(record))
        loss = F.cross_entropy(model(batch.x), batch.y) * clients
    slopes = torch.autograd.grad(loss, [output for *_, output in calls], materialize_grads=True)
    parts = {weight: loss.new_zeros(clients, weight.numel()) for weight in weights(model)}
    for (layer, x, _), slope in zip(calls, slopes, strict=True):
        if layer.weight in parts:
            parts[layer.weight] += _of_weight(layer, x, slope, clients).flatten(1)
        if layer.bias in parts:
            parts[layer.bias] += _of_bias(layer, slope, clients)
    return torch.cat(list(parts.values()), 1)


def splits_by_layer(model: nn.Module, batch: Batch) -> bool:
    """Whether ``synchronised`` is right for this model. A model of ``build_model`` knows; any
    other is compared with plain autograd on four images."""
    if "fast_paths" in vars(model):
        return allows(model, FastPath.BY_LAYER)
    model, batch = copy.deepcopy(model), batch.part(slice(4 if batch.size >= 4 else 2))
    try:
        with passive(model, train=False):
            return torch.allclose(
                synchronised(model, batch, 2), exact := coupled(model, batch, 2),
                rtol=1e-3, atol=1e-4 * float(exact.abs().max()),
            )  # fmt: skip
    except (RuntimeError, ValueError, IndexError):
        return False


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
    kinds = (nn.Conv2d, nn.Linear, nn.LayerNorm, *NORMS)
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, kinds) and any(p.requires_grad for p in layer.parameters(False))
    ]


def _of_weight(layer: Any, x: Tensor, slope: Tensor, clients: int) -> Tensor:
    if isinstance(layer, nn.Linear):
        x, slope = (t.reshape(clients, -1, t.shape[-1]) for t in (x, slope))
        return slope.mT @ x
    if isinstance(layer, nn.Conv2d):
        geometry = layer.stride, layer.padding, layer.dilation, layer.groups
        return torch.stack(
            [
                conv2d_weight(own, layer.weight.shape, its, *geometry)
                for own, its in zip(x.chunk(clients), slope.chunk(clients), strict=True)
            ]
        )
    return _of_bias(layer, slope * _normalised(layer, x), clients)


def _normalised(layer: Any, x: Tensor) -> Tensor:
    if isinstance(layer, nn.LayerNorm):
        return F.layer_norm(x, layer.normalized_shape, eps=layer.eps)
    if isinstance(layer, nn.GroupNorm):
        return F.group_norm(x, layer.num_groups, eps=layer.eps)
    if layer.training or layer.running_mean is None:
        return F.batch_norm(x, None, None, training=True, eps=layer.eps)
    return F.batch_norm(x, layer.running_mean, layer.running_var, eps=layer.eps)


def _of_bias(layer: Any, slope: Tensor, clients: int) -> Tensor:
    if isinstance(layer, nn.Linear | nn.LayerNorm):
        width = slope.shape[-1] if isinstance(layer, nn.Linear) else layer.weight.numel()
        return slope.reshape(clients, -1, width).sum(1)
    return slope.reshape(clients, len(slope) // clients, slope.shape[1], -1).sum((1, 3))
