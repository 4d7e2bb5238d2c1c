"""Forward passes in eval mode: accuracy, loss, logits and penultimate features."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.images import Batch
from accum.errors import InputError
from accum.models.modes import passive
from accum.models.winograd import winograd_for

CHUNK = {"cpu": 125}  # small enough for activations to stay in the processor's cache
ACCELERATOR_CHUNK = 1000


class Score(NamedTuple):
    accuracy: float
    loss: float


def score(model: nn.Module, batch: Batch) -> Score:
    """Accuracy in percent and mean loss. Both are NaN if any output is not finite."""
    outputs = logits(model, batch.x)
    correct = (outputs.argmax(1) == batch.y).sum()
    loss = F.cross_entropy(outputs, batch.y)
    hits, mean_loss, finite = torch.stack([correct, loss, outputs.isfinite().all()]).tolist()
    return Score(100 * hits / batch.size, mean_loss) if finite else Score(torch.nan, torch.nan)


def logits(model: nn.Module, images: Tensor) -> Tensor:
    """They have a gradient in the images, if those ask for one, and none otherwise."""
    if images.requires_grad and torch.is_grad_enabled():
        with passive(model, train=False):
            return model(images)
    size = CHUNK.get(images.device.type, ACCELERATOR_CHUNK)
    with torch.no_grad(), passive(model, train=False), _folded(model):
        return torch.cat([model(chunk) for chunk in images.split(size)])


def features(model: nn.Module, images: Tensor) -> tuple[Tensor, Tensor]:
    """The input of the model's last linear layer, and the predicted classes."""
    linear = [module for module in model.modules() if isinstance(module, nn.Linear)]
    if not linear:
        raise InputError("this defence reads the input of the last nn.Linear; the model has none")
    seen: list[Tensor] = []
    with linear[-1].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].flatten(1))):
        predicted = logits(model, images).argmax(1)
    return torch.cat(seen), predicted


@dataclass
class _FoldedConv:
    conv: nn.Conv2d
    weight: Tensor
    bias: Tensor
    kernels: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        conv = self.conv
        fast = winograd_for(x, self.weight, (conv.stride, conv.padding, conv.dilation, conv.groups))
        if fast is None or conv.padding_mode != "zeros":
            return conv._conv_forward(x, self.weight, self.bias)
        if self.kernels is None:
            self.kernels = fast.kernels.into(self.weight).mT
        return fast.outputs.back(fast.inputs.into(x) @ self.kernels).add_(self.bias.view(-1, 1, 1))


@contextmanager
def _folded(model: nn.Module) -> Iterator[None]:
    """Fold each BatchNorm into the convolution that is known to feed it and nothing else."""
    pairs = list(_foldable(model))
    try:
        for conv, norm in pairs:
            weight, bias = nn.utils.fuse_conv_bn_weights(
                conv.weight, conv.bias, norm.running_mean, norm.running_var,  # type: ignore[arg-type]
                norm.eps, norm.weight, norm.bias,
            )  # fmt: skip
            vars(conv)["forward"] = _FoldedConv(conv, weight, bias)
            vars(norm)["forward"] = lambda x: x
        yield
    finally:
        for module in (module for pair in pairs for module in pair):
            vars(module).pop("forward", None)


def _foldable(model: nn.Module) -> Iterator[tuple[nn.Conv2d, nn.BatchNorm2d]]:
    modules = [module for _, module in model.named_modules(remove_duplicate=False)]
    uses = Counter(modules)
    # A container of the user's own may call the layers of a Sequential one by one.
    if not all(type(m).__module__.startswith(("torch.", "torchvision.", "accum.")) for m in uses):
        return
    for parent in modules:
        if type(parent).__name__ not in ("Sequential", "BasicBlock", "Bottleneck"):
            continue
        for conv, norm in pairwise(parent._modules.values()):
            if (
                type(conv) is nn.Conv2d
                and type(norm) is nn.BatchNorm2d
                and norm.track_running_stats
                and uses[conv] == uses[norm] == 1
                and not (conv._forward_pre_hooks or conv._forward_hooks)
            ):
                yield conv, norm
