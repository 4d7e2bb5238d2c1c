"""Factories of small models with the quirks that real ones have."""

import math
import random
import threading
from types import SimpleNamespace

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

WIDE = 24


class Net(nn.Module):
    """The head is declared first. ``run`` replaces the forward pass."""

    def __init__(self, shape, classes, run=None):
        super().__init__()
        self.head = nn.Linear(WIDE, classes)
        self.body = nn.Sequential(
            nn.Conv2d(shape[0], 6, 5, 3), nn.BatchNorm2d(6), nn.ReLU(), nn.AdaptiveAvgPool2d(2),
            nn.Flatten(),
        )  # fmt: skip
        self.run = run or Net.usual

    def usual(self, x):
        return self.head(self.body(x))

    def forward(self, x):
        return self.run(self, x)


def running(run, **extra):
    def make(input_shape, classes):
        net = Net(input_shape, classes, run)
        for name, part in extra.items():
            setattr(net, name, part())
        return net

    return make


def changed(change):
    def make(input_shape, classes):
        net = Net(input_shape, classes)
        result = change(net)
        return result if result is not None and hasattr(result, "head") else net

    return make


def between(step, **extra):
    """With ``step`` applied to the features."""
    return running(lambda net, x: net.head(step(net, net.body(x))), **extra)


plain = running(None)

# The same function as `plain`, written otherwise.


def _remembering(net, x):
    net.kept = {"features": [net.body(x)]}
    return net.head(net.kept["features"][0])


def _tie(net):
    net.run = lambda _, x: net.head(net.body(x))


def _hook_into_self(net):
    net.body.register_forward_hook(lambda _, __, out: setattr(net, "seen", out))
    net.run = lambda own, x: (own.body(x), own.head(own.seen))[1]


def _compile_parts(net):
    net.body = torch.compile(net.body, backend="aot_eager")
    net.head.compile(backend="aot_eager")


def _compile_forward(net):
    net.forward = torch.compile(net.forward, backend="aot_eager")


in_place = running(lambda net, x: net.usual(x.mul_(2) / 2))
as_tuple = running(lambda net, x: (x, net.usual(x)))
as_dict = running(lambda net, x: {"input": x, "scores": net.usual(x)})
as_object = running(lambda net, x: SimpleNamespace(loss=None, logits=net.usual(x)))
auxiliary = running(lambda net, x: (y := net.usual(x), -y) if net.training else net.usual(x))
with_axes = running(lambda net, x: net.usual(x)[..., None, None])
remembers = running(_remembering)
locked = running(None, lock=threading.Lock)
tied_to_itself, hooked_into_itself = changed(_tie), changed(_hook_into_self)
compiled = changed(lambda net: torch.compile(net, backend="aot_eager"))
compiled_in_parts, compiled_forward = changed(_compile_parts), changed(_compile_forward)
recomputes = running(lambda net, x: net.head(checkpoint(net.body, x, use_reentrant=False)))
reenters = running(lambda net, x: checkpoint(net.head, net.body(x), use_reentrant=True))


def parallel(input_shape, classes):
    return nn.DataParallel(plain(input_shape, classes))


# Other functions that must run.


def _autocast(net, x):
    with torch.autocast(x.device.type, torch.bfloat16):
        return net.usual(x)


def _no_statistics(net):
    net.body[1].running_mean = net.body[1].running_var = None


def _own_kernels(net, x):
    kernels = net.mix(x.mean((2, 3))).view(-1, 1, 3, 3)
    mixed = F.conv2d(x.transpose(0, 1), kernels, None, (1, 1), (1, 1), (1, 1), len(x))
    return net.usual(mixed.transpose(0, 1))


def _residual(net, x):
    start = net.stem(x).contiguous(memory_format=torch.channels_last)
    out = net.deep(start.tanh())
    out += start
    return net.head(out.mean((2, 3))[:, :WIDE])


def _attend(net, h):
    tokens = h.view(-1, 3, 8)
    return checkpoint(net.block, tokens, use_reentrant=False).flatten(1)


def _count(net, h):
    net.norm.running_mean += 0.1
    return h + net.norm.running_mean


pruned = changed(lambda net: prune.random_unstructured(net.head, "weight", 0.5))
weight_normed = changed(lambda net: nn.utils.weight_norm(net.body[0]))
spectral_normed = changed(lambda net: nn.utils.spectral_norm(net.head))
parametrised = changed(lambda net: parametrizations.weight_norm(net.head))
frozen_body = changed(lambda net: net.body.requires_grad_(False))
frozen_head = changed(lambda net: net.head.requires_grad_(False))
autocasts, no_statistics = running(_autocast), changed(_no_statistics)
own_kernels = running(_own_kernels, mix=lambda: nn.Linear(1, 9))
residual = running(
    _residual,
    stem=lambda: nn.Conv2d(1, 128, 14, 14),
    deep=lambda: nn.Conv2d(128, 128, 3, 1, 1, bias=False),
)
unbatched = running(
    lambda net, x: net.usual(torch.stack([net.blur(image) for image in x])),
    blur=lambda: nn.Conv2d(1, 1, 3, 1, 1),
)
attends = between(_attend, block=lambda: nn.TransformerEncoderLayer(8, 2, 8, batch_first=True))
gated = between(lambda net, h: h * F.hardsigmoid(8 * h - 4, inplace=True))
recurrent = between(
    lambda net, h: net.cell(h.view(-1, 3, 8))[0].flatten(1),
    cell=lambda: nn.LSTM(8, 8, batch_first=True),
)
lazy = between(lambda net, h: net.more(h), more=lambda: nn.LazyLinear(WIDE))
centres = between(lambda net, h: h - h.mean(0))
squeezes = between(lambda net, h: h.squeeze().flatten(1))
scaled = between(lambda net, h: h * net.gain, gain=lambda: nn.Parameter(torch.ones(WIDE)))
always_drops = between(lambda net, h: F.dropout(h, 0.3))
with_dropout = between(lambda net, h: net.drop(h), drop=lambda: nn.Dropout(0.3))
numpy_noise = between(lambda net, h: h * (1 + net.training * (np.random.rand() - random.random())))
counts = between(_count, norm=lambda: nn.BatchNorm1d(WIDE))
log_probabilities = running(lambda net, x: net.usual(x).log_softmax(1))


def one_logit(input_shape, classes):
    return Net(input_shape, 1, lambda net, x: net.usual(x).squeeze())


def scripted(input_shape, classes):
    net = plain(input_shape, classes)
    return torch.jit.script(nn.Sequential(*net.body, net.head))


def hooked(input_shape, classes):
    net = plain(input_shape, classes)
    net.body[1].register_forward_pre_hook(lambda _, inputs: inputs[0] * 3)
    return nn.Sequential(net.body, net.head)


def taps_the_convolution(input_shape, classes):
    """Only stock layers, but a hook runs the convolution without its BatchNorm."""
    net = plain(input_shape, classes)
    net.body.register_forward_hook(lambda body, x, out: out + body[2:](body[0](*x)))
    return nn.Sequential(net.body, net.head)


_GLOBAL = nn.Sequential(nn.Flatten(), nn.Linear(28 * 28, 10))


def same_every_time(input_shape, classes):
    return _GLOBAL


def for_rows(input_shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), classes))


# Heads.

spare_head = running(
    lambda net, x: (net.head(h := net.body(x)), net.spare(h[:, :5]))[0],
    spare=lambda: nn.Linear(5, 10),
)
tempered = running(
    lambda net, x: net.head(h := net.body(x)) * net.heat(h[:, :5]).exp(),
    heat=lambda: nn.Linear(5, 1),
)
head_twice = running(lambda net, x: (net.head(h := net.body(x)), net.head(-h))[0])
functional_head = running(
    lambda net, x: F.linear(net.body(x), net.head.weight), spare=lambda: nn.Linear(3, 10)
)

# Models that cannot work, or not with every attack.


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        ctx.square = x * x
        return x**3

    @staticmethod
    def backward(ctx, slope):
        return 3 * ctx.saved_tensors[0] ** 2 * slope


class OnceCube(Cube):
    backward = staticmethod(once_differentiable(Cube.backward))


class DetachedCube(Cube):
    backward = staticmethod(lambda ctx, slope: Cube.backward(ctx, slope).detach())


class StaleCube(Cube):
    backward = staticmethod(lambda ctx, slope: 3 * ctx.square * slope)


class TwiceCube(Cube):
    backward = staticmethod(lambda ctx, s: _Slope.apply(ctx.saved_tensors[0]) * s)


class _Slope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return 3 * x * x

    @staticmethod
    @once_differentiable
    def backward(ctx, slope):
        return 6 * ctx.saved_tensors[0] * slope


def _centre(net, h):
    if net.training:
        net.centre = h.detach().mean(0)
    return h - net.centre


forgets = between(_centre, centre=lambda: torch.zeros(WIDE))


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, h):
        return self.function(h)


def applying(function):
    return between(lambda net, h: net.odd(h), odd=lambda: Applies(function))


cubes, once, detaches = applying(Cube.apply), applying(OnceCube.apply), applying(DetachedCube.apply)
stale, twice = applying(StaleCube.apply), applying(TwiceCube.apply)
margins = applying(lambda h: h * F.multi_margin_loss(h, h.argmax(1)))
own_generator = applying(lambda h: h * float(np.random.default_rng().random()))
fails_in_training = between(
    lambda net, h: net.odd(h) if net.training else h, odd=lambda: nn.Linear(3, 3)
)
probabilities = running(lambda net, x: net.usual(x).softmax(1))
probabilities_in_eval = running(
    lambda net, x: net.usual(x) if net.training else net.usual(x).log_softmax(1).exp()
)
sigmoids = running(lambda net, x: net.usual(x).sigmoid())
two_candidates = running(lambda net, x: {"a": net.usual(x), "b": net.usual(x)})
too_few_outputs = running(lambda net, x: net.usual(x)[:, :3])
rounds_its_input = running(lambda net, x: net.usual(x.round()))


def _holding(**tensors):
    vars(layer := nn.Identity()).update(tensors)
    return layer


unseeded = running(
    lambda net, x: net.head(net.body(x)) + net.odd.noise,
    odd=lambda: _holding(noise=torch.tensor(np.random.default_rng().random(10)).float()),
)
enormous = running(None, more=lambda: nn.Linear(10**7, 10**7))


# What people write for a GPU.


def names_cuda(input_shape, classes):
    def run(net, x):
        return net.usual(x.cuda()).to("cuda:1") + net.shift + torch.zeros(1, device="cuda")

    return running(run, shift=lambda: torch.zeros(classes).to("cuda"))(input_shape, classes).cuda()


holds_tensors = between(
    lambda net, h: h * net.gain + net.more["shifts"][0],
    gain=lambda: torch.full((WIDE,), 2.0),
    more=lambda: {"shifts": (torch.ones(WIDE),)},
)
makes_a_cpu_tensor = between(lambda net, h: h + torch.ones(WIDE))


def frozen_start(input_shape, classes):
    start = nn.Sequential(nn.Conv2d(input_shape[0], 6, 5, 3), nn.ReLU(), nn.Flatten())
    return nn.Sequential(start.requires_grad_(False), nn.LazyLinear(classes))
