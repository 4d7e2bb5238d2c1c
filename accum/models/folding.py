"""BatchNorm in eval mode, folded into the convolution before it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor, nn

from accum.models.winograd import winograd_for

CHAINS = ("BuiltIn", "Sequential", "BasicBlock", "Bottleneck")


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
def folded(model: nn.Module) -> Iterator[None]:
    """Fold each BatchNorm into the convolution that is known to feed it and nothing else."""
    pairs = list(foldable(model))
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


def foldable(model: nn.Module) -> Iterator[tuple[nn.Conv2d, nn.BatchNorm2d]]:
    modules = [module for _, module in model.named_modules(remove_duplicate=False)]
    uses = Counter(modules)
    # A container of the user's own may call the layers of a Sequential one by one.
    if not all(type(m).__module__.startswith(("torch.", "torchvision.", "accum.")) for m in uses):
        return
    for parent in modules:
        if type(parent).__name__ not in CHAINS:
            continue
        for conv, norm in pairwise(parent._modules.values()):
            if (
                type(conv) is nn.Conv2d
                and type(norm) is nn.BatchNorm2d
                and norm.running_mean is not None
                and not norm.training
                and uses[conv] == uses[norm] == 1
                and not (_altered(conv) or _altered(norm))
            ):
                yield conv, norm


def _altered(layer: nn.Module) -> bool:
    return bool(layer._forward_pre_hooks or layer._forward_hooks or "forward" in vars(layer))
