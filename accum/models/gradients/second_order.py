"""Convolution and BatchNorm with a cheaper second derivative.

PyTorch differentiates a convolution's gradient through slow transposed layouts and computes terms
that nobody asked for, and it spells out BatchNorm's in some thirty passes over the activations.
Inside ``SecondOrder`` a model uses the closed forms below. They stop at the second order.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import Function, once_differentiable
from torch.overrides import TorchFunctionMode

from accum.data.dataset import Batch
from accum.models.gradients.basic import FastPath, allows, derivative, for_gradient, training_loss
from accum.models.gradients.graphs import upstream

aten = torch.ops.aten


def differentiable_gradient(
    model: nn.Module, batch: Batch, in_weights: bool, temperature: float = 1.0
) -> list[Tensor]:
    """g(S), to be differentiated once more: in the weights, or else only in the images. A
    ``temperature`` above 1 softens the softmax, so that confident examples have a gradient too."""
    with SecondOrder(in_weights) if allows(model, FastPath.CLOSED_FORMS) else nullcontext():
        outputs = for_gradient(model, batch.x)
    return derivative(
        temperature * training_loss(model, outputs / temperature, batch), model, keep=True
    )


class SecondOrder(TorchFunctionMode):
    """For a forward pass whose weight gradient is differentiated once more.

    That second derivative is taken in the weights if ``in_weights``, else only in the images.
    """

    def __init__(self, in_weights: bool) -> None:
        super().__init__()
        self.in_weights = in_weights
        self._first = True

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.conv2d and len(args) == 7 and all(type(a) is tuple for a in args[3:6]):
            x, weight, bias, *geometry = args
            # The weights' gradient needs none in the images, which is the slowest to compute.
            for_x = x.requires_grad and (not self._first or _follows_weights(x))
            self._first = False
            if torch.is_autocast_enabled(x.device.type):  # which no backward pass would repeat
                x, weight = (t.to(torch.get_autocast_dtype(x.device.type)) for t in (x, weight))
            y = _Conv.apply(x, weight, _Geometry(*geometry), self.in_weights, for_x)
            return y if bias is None else y + bias.view(-1, 1, 1)
        if func is F.batch_norm and len(args) == 3:
            (x, mean, variance), scale, shift = args, kwargs["weight"], kwargs["bias"]
            if x.dim() == 4 and scale is not None and shift is not None:
                running = None if kwargs["training"] else (mean, variance)
                return _Norm.apply(x, scale, shift, running, kwargs["eps"], self.in_weights)
        return func(*args, **kwargs)


def _follows_weights(x: Tensor) -> bool:
    leaves = [getattr(node, "variable", None) for node in upstream(x.grad_fn)]
    return any(isinstance(leaf, nn.Parameter) for leaf in (x, *leaves))


class _Geometry(NamedTuple):
    stride: tuple[int, int]
    padding: tuple[int, int]
    dilation: tuple[int, int]
    groups: int

    def forward(self, x: Tensor, w: Tensor) -> Tensor:
        return F.conv2d(x, w, None, *self)

    def backward(self, gy: Tensor, x: Tensor, w: Tensor, for_x: bool, for_w: bool) -> Any:
        """The gradient for x reads only ``w`` and ``gy``; that for w only ``x`` and ``gy``."""
        if not (for_x or for_w):
            return None, None
        gx, gw, _ = aten.convolution_backward(
            gy, x, w, None, *self[:3], False, (0, 0), self.groups, (for_x, for_w, False)
        )
        return gx if for_x else None, gw if for_w else None


class _Conv(Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, w: Tensor, conv: _Geometry, in_weights: bool, for_x: bool
    ) -> Tensor:
        ctx.save_for_backward(x, w)
        ctx.conv, ctx.in_weights, ctx.for_x = conv, in_weights, for_x
        return conv.forward(x, w)

    @staticmethod
    def backward(ctx: Any, gy: Tensor) -> Any:
        x, w = ctx.saved_tensors
        if torch.is_grad_enabled():
            gx, gw = _ConvGradient.apply(gy, x, w, ctx.conv, ctx.in_weights, ctx.for_x)
        else:
            gx, gw = ctx.conv.backward(gy, x, w, x.requires_grad, ctx.in_weights)
        return gx, gw, None, None, None


class _ConvGradient(Function):
    @staticmethod
    def forward(
        ctx: Any,
        gy: Tensor,
        x: Tensor,
        w: Tensor,
        conv: _Geometry,
        in_weights: bool,
        for_x: bool,
    ) -> Any:
        ctx.save_for_backward(gy, x, w)
        ctx.set_materialize_grads(False)
        ctx.conv, ctx.in_weights = conv, in_weights
        return conv.backward(gy, x, w, for_x, w.requires_grad)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, ggx: Tensor | None, ggw: Tensor | None) -> Any:
        (gy, x, w), conv = ctx.saved_tensors, ctx.conv
        d_gy = d_x = d_w = None
        if ggw is not None:
            d_gy = conv.forward(x, ggw)
            d_x = conv.backward(gy, x, ggw, x.requires_grad, False)[0]
        if ggx is not None:
            d_gy = conv.forward(ggx, w) if d_gy is None else d_gy.add_(conv.forward(ggx, w))
            d_w = conv.backward(gy, ggx, w, False, ctx.in_weights)[1]
        return d_gy, d_x, d_w, None, None, None


class _Statistics(NamedTuple):
    """A layer's mean and r = 1/σ, which depend on its input only when ``of_batch``."""

    mean: Tensor
    r: Tensor
    of_batch: bool

    def backward(self, v: Tensor, x: Tensor, scale: Tensor) -> Any:
        """scale·r·P(v), Σ v·x̂ and Σ v, where P removes 1 and x̂ from v, or nothing in eval mode."""
        if self.of_batch:
            saved: tuple[Tensor | None, ...] = (None, None, self.mean, self.r)
        else:
            saved = (self.mean, self.r.pow(-2), self.mean[:0], self.mean[:0])
        return aten.native_batch_norm_backward(
            v, x, scale, *saved, self.of_batch, 0.0, (True, True, True)
        )

    def affine(self, x: Tensor, slope: Tensor, offset: Tensor | float) -> Tensor:
        """slope·x̂ + offset."""
        slope = slope * self.r
        offset = offset - slope * self.mean
        if x.dtype == slope.dtype:
            return torch.addcmul(_spread(offset), x, _spread(slope))
        # BatchNorm's kernel computes in float32 without making a copy of x in it.
        zero = torch.zeros_like(slope)
        return torch.native_batch_norm(x, slope, offset, zero, zero + 1, False, 0.0, 0.0)[0]


def _spread(per_channel: Tensor) -> Tensor:
    return per_channel.view(-1, 1, 1)


class _Norm(Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, scale: Tensor, shift: Tensor, running: Any, eps: float, wrt: bool
    ) -> Tensor:
        if running is None:
            y, mean, r = torch.native_batch_norm(x, scale, shift, None, None, True, 0.0, eps)
        else:
            y = F.batch_norm(x, running[0], running[1], scale, shift, False, 0.0, eps)
            mean, r = running[0], (running[1] + eps).rsqrt()
        ctx.save_for_backward(x, scale)
        ctx.statistics, ctx.in_weights = _Statistics(mean, r, running is None), wrt
        return y

    @staticmethod
    def backward(ctx: Any, gy: Tensor) -> Any:
        gradients = _NormGradient.apply(gy, *ctx.saved_tensors, ctx.statistics, ctx.in_weights)
        return *gradients, None, None, None


class _NormGradient(Function):
    @staticmethod
    def forward(
        ctx: Any, gy: Tensor, x: Tensor, scale: Tensor, statistics: _Statistics, in_weights: bool
    ) -> Any:
        gx, g_scale, g_shift = statistics.backward(gy, x, scale)
        ctx.save_for_backward(gy, x, scale, g_scale, g_shift)
        ctx.statistics, ctx.in_weights = statistics, in_weights
        return gx, g_scale, g_shift

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, ggx: Tensor, gg_scale: Tensor, gg_shift: Tensor) -> Any:
        (gy, x, scale, gy_xhat, gy_sum), statistics = ctx.saved_tensors, ctx.statistics
        r, count = statistics.r, x.numel() // len(scale)
        d_gy = statistics.affine(x, gg_scale, gg_shift)
        if not statistics.of_batch:
            d_gy.addcmul_(ggx, _spread(scale * r))
            d_scale = r * _dot(ggx, gy) if ctx.in_weights else None
            return d_gy, gy * _spread(gg_scale * r), d_scale, None, None
        projected, ggx_xhat, ggx_sum = statistics.backward(ggx, x, scale)
        d_scale = r * (_dot(ggx, gy) - (ggx_sum * gy_sum + ggx_xhat * gy_xhat) / count)
        d_x = statistics.backward(gy, x, gg_scale - scale * r * ggx_xhat / count)[0]
        d_x.addcmul_(projected, _spread(-r * gy_xhat / count).to(x.dtype))
        d_x.add_(statistics.affine(x, -scale * r * d_scale / count, 0.0))
        return d_gy.add_(projected), d_x, d_scale, None, None


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Σ a·b for each channel, by BatchNorm's own fused reduction."""
    zero = a.new_zeros(a.shape[1], dtype=torch.promote_types(a.dtype, torch.float32))
    return aten.native_batch_norm_backward(
        a, b, zero + 1, None, None, zero, zero + 1, True, 0.0, (False, True, False)
    )[1]
